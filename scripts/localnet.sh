#!/usr/bin/env bash
# Runs a network on this machine as separate operators would: each validator has
# its own home, keys and process. Ctrl-C stops them all.
#
#   scripts/localnet.sh FOLDER [VALIDATORS [BASE_PORT]]
#
# VALIDATORS is 4 and BASE_PORT is 26600 unless given. Node i has p2p on
# BASE_PORT + 10i, RPC on the next port, and its web page on the one after.
# A folder from an earlier run is started again as it was made. FOLDER/user is a
# home for agents, with the key "admin". Set FAIRBIND to a binary, or one is built.
set -euo pipefail
dir=${1:-} count=${2:-4} base=${3:-26600}
if [[ -z $dir || $# -gt 3 || ! $count =~ ^([1-9]|1[0-6])$ || ! $base =~ ^[1-9][0-9]{0,4}$ ]] || ((base + 10 * count > 65536)); then
	echo "usage: $0 FOLDER [VALIDATORS [BASE_PORT]], with 1 to 16 validators and ports up to 65535" >&2
	exit 2
fi
mkdir -p -- "$dir"
dir=$(CDPATH='' cd -- "$dir" && pwd)
fairbind=${FAIRBIND:-$dir/fairbind}
if [[ -z ${FAIRBIND:-} ]]; then
	go build -C "$(dirname "$0")/.." -o "$fairbind" ./cmd/fairbind
fi

if [[ ! -e $dir/network/genesis.json ]]; then
	cards=()
	for ((i = 0; i < count; i++)); do
		port=$((base + 10 * i))
		if [[ ! -e $dir/node$i/config/config.toml ]]; then
			"$fairbind" init --home "$dir/node$i" --name "node$i" --p2p-address "127.0.0.1:$port" \
				--rpc-url "http://127.0.0.1:$((port + 1))" --status-laddr "127.0.0.1:$((port + 2))" >/dev/null
		fi
		cards+=("$dir/node$i/node$i.validator.json")
	done
	admin=$("$fairbind" key show admin --home "$dir/user" 2>/dev/null || "$fairbind" key new admin --home "$dir/user")
	"$fairbind" genesis "${cards[@]}" --chain-id "localnet-$(date +%s)-$$" --admin "$admin" --anyone-may-register --out "$dir/network"
	cp "$dir/network/client.toml" "$dir/user/"
fi

pids=() homes=()
stop() {
	trap '' INT TERM HUP
	local status=$1 pid
	# Only its own running jobs, since the id of one that has ended may be reused.
	for pid in $(jobs -pr); do kill "$pid" 2>/dev/null || true; done
	for pid in ${pids[@]+"${pids[@]}"}; do wait "$pid" || status=1; done
	exit "$status"
}
trap 'stop $?' EXIT
trap 'exit 0' INT TERM HUP

# Job control gives each node a process group, so Ctrl-C reaches it once, from here.
set -m
for home in "$dir"/node*/; do
	"$fairbind" join "$dir/network" --home "$home" >/dev/null
	: >"${home}node.out"
	"$fairbind" start --home "$home" </dev/null >"${home}node.out" 2>>"${home}node.log" &
	pids+=($!) homes+=("$home")
done
set +m

check() {
	for i in "${!pids[@]}"; do
		if ! kill -0 "${pids[i]}" 2>/dev/null; then
			echo "a node has stopped; ${homes[i]}node.log ends:" >&2
			tail -n 5 "${homes[i]}node.log" >&2
			exit 1
		fi
	done
}
# A node is of no use to agents before its first block.
healthy() (
	[[ $(<"${1}node.out") =~ page\ at\ http://([0-9.]+):([0-9]+) ]] &&
		exec 3<>"/dev/tcp/${BASH_REMATCH[1]}/${BASH_REMATCH[2]}" &&
		printf 'GET /healthz HTTP/1.0\r\n\r\n' >&3 && read -r _ code _ <&3 && [[ $code == 200 ]]
)
for home in "${homes[@]}"; do
	until healthy "$home" 2>/dev/null; do
		check
		sleep 0.1
	done
done
printf 'ready: %d validators; to use them, export FAIRBIND_HOME=%q\n' "${#pids[@]}" "$dir/user"
while sleep 0.2; do check; done

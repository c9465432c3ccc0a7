#!/usr/bin/env bash
# Records what this version stores, as tests/testdata/stored/NAME.tar.gz, which
# every later version must open. Add one when a format changes, and never
# replace one. It needs jq and GNU tar. The keys in it guard nothing.
set -euo pipefail
[ $# -eq 1 ] || { echo "usage: $0 NAME" >&2; exit 2; }
root=$(cd "$(dirname "$0")/.." && pwd)
out=$root/tests/testdata/stored/$1.tar.gz
[ ! -e "$out" ] || { echo "$out exists" >&2; exit 2; }

work=$(mktemp -d)
trap 'kill $(jobs -p) 2> /dev/null || true; wait; rm -rf "$work"' EXIT
(cd "$root" && go build -o "$work/fairbind" ./cmd/fairbind)
mkdir "$work/home" && cd "$work/home"
export PATH=$work:$PATH FAIRBIND_HOME=.

await() { for _ in $(seq 600); do "$@" > /dev/null 2>&1 && return; sleep 0.1; done; echo "gave up on: $*" >&2; exit 1; }

fairbind testnet --validators 2 --base-port 0 > ../testnet.log &
await grep -q ^ready ../testnet.log
fairbind key new owner
alice=$(fairbind key new alice)
for witness in opening certificate zk; do
  cat > $witness.yaml <<END
policy: $witness
witness: $witness
agents: {alice: "$alice"}
resources:
  unit: {allow: [{agents: [alice], action: POST /deploy}]}
  tokens: {capacity: 1000, hold: 1s, allow: [{agents: [alice], action: POST /chat}]}
  seat: {hold: 1h, allow: [{agents: [alice], action: POST /sit}]}
END
  fairbind policy publish $witness.yaml --key owner
  for resource in unit tokens seat; do
    fairbind policy grant $witness.yaml --agent alice --resource $resource --out $witness.$resource.grant
  done
  fairbind claim $witness.unit.grant --key alice
  fairbind reserve $witness.tokens.grant --key alice --amount 7 --use
  fairbind reserve $witness.tokens.grant --key alice --amount 5 # lapses
done
fairbind reserve opening.seat.grant --key alice
fairbind release opening.seat.grant --key alice
fairbind reserve opening.unit.grant --key alice --use --receipt before.receipt
fairbind validator power "$(fairbind validator list --json | jq -r '.validators[0].validator_key')" 11 --key admin

# A gateway charges one use in full and returns another. A node stands in for its API.
cat > team.yaml <<END
policy: team
utc_offset: "+02:00"
gateways: {llm: "$(fairbind key new llm)"}
agents: {alice: "$alice"}
resources:
  team: {capacity: 1000}
  daily: {capacity: 100, per: day, within: team, allow: [{agents: [alice], action: GET /*}]}
END
fairbind policy publish team.yaml --key owner
fairbind policy grant team.yaml --agent alice --resource daily --out team.grant
fairbind gateway --id gw --policy team --upstream "$(grep -o 'http://[0-9.:]*' client.toml | head -1)" --listen 127.0.0.1:0 \
  --key llm --meter fixed --cost 'GET /*=20' --refund 404 > ../gateway.log &
await grep -q ^ready ../gateway.log
for path in health nothing; do
  fairbind call team.grant --key alice "$(grep -o 'http://[0-9.:]*' ../gateway.log | head -1)/$path" > /dev/null
done
kill $! && wait $!
fairbind reserve team.grant --key alice --amount 3 --receipt team.receipt

sign() { fairbind "$@" --key alice --sign-only --json | jq -r .tx_base64; }
sign reserve certificate.unit.grant > decided.tx
fairbind submit "$(cat decided.tx)" --receipt after.receipt
sign reserve zk.unit.grant > unsent.tx
sign use certificate.unit.grant > journalled.tx
kill %1 && wait

# With one of two validators gone, a command stays in the other's journal.
fairbind start --home node0 > /dev/null 2>&1 &
first=$!
fairbind start --home node1 > /dev/null 2>&1 &
await fairbind reserve zk.tokens.grant --key alice --use
kill $! && wait $!
fairbind submit "$(cat journalled.tx)" --timeout 1s || [ $? -eq 4 ]
kill $first && wait

# The proving key takes megabytes, and a rotation can replace it.
rm node*/node.log policies/zk.*.witness-key
mkdir -p "$(dirname "$out")"
tar --sort=name --owner=0 --group=0 --numeric-owner --exclude=LOG --exclude=LOG.old -czf "$out" .

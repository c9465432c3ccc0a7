#!/usr/bin/env bash
# Runs four validators under mixed load, with random kills, an upgrade and a change
# of power. A new validator joins by state sync, and an old one is removed. It fails
# unless each cache stays within its limit, the rest of the heap, goroutines and open
# files level off, every answer agrees with the chain, and the chain passes its audit.
#
#   scripts/soak.sh [MINUTES]
#
# MINUTES is 10 unless given. FAULT_SEED repeats a run's victims and requests.
set -euo pipefail
minutes=${1:-10}
if [[ $# -gt 1 || ! $minutes =~ ^[1-9][0-9]{0,3}$ ]] || ((minutes < 3)); then
	echo "usage: $0 [MINUTES], from 3 to 9999" >&2
	exit 2
fi
# Without a package argument, go test streams the output and caches no result.
cd "$(dirname "$0")/../tests"
exec go test -tags soak -timeout 0 -v -run '^TestSoak$' -soak.for "${minutes}m"

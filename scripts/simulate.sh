#!/usr/bin/env bash
# Runs seeded schedules of faults and attacks on all cores, with progress.
#
#   scripts/simulate.sh [COUNT [FIRST_SEED]]
#
# COUNT is 100000 and FIRST_SEED is 1 unless given. A count of 1 prints that
# seed's transcript. Set GOMAXPROCS to use fewer cores.
set -euo pipefail
count=${1:-100000} first=${2:-1}
if [[ $# -gt 2 || ! $count =~ ^[1-9][0-9]{0,8}$ || ! $first =~ ^(0|[1-9][0-9]{0,17})$ ]]; then
	echo "usage: $0 [COUNT [FIRST_SEED]], with a count from 1 to 999999999 and a seed of up to 18 digits" >&2
	exit 2
fi
# Without a package argument, go test streams the output and caches no result.
cd "$(dirname "$0")/../internal/lab/sim"
exec go test -timeout 0 -run '^TestSchedules$' -sim.progress -sim.count "$count" -sim.first "$first"

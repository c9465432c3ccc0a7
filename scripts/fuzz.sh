#!/usr/bin/env bash
# Fuzzes each target in turn, on all cores. An input that fails is written to its
# package's testdata/fuzz, where go test runs it from then on.
#
#   scripts/fuzz.sh [TIME [PATTERN]]
#
# TIME is for each target, 3m unless given. PATTERN chooses targets by name.
set -euo pipefail
time=${1:-3m} pattern=${2:-.}
if [[ $# -gt 2 || ! $time =~ ^[1-9][0-9]{0,3}[smh]$ ]]; then
	echo "usage: $0 [TIME [PATTERN]], with a time such as 30s, 3m or 1h" >&2
	exit 2
fi
cd "$(dirname "$0")/.."
ran=0 failed=0
while IFS=: read -r file target; do
	[[ $target =~ $pattern ]] || continue
	ran=$((ran + 1))
	echo "== $target, in $(dirname "$file")"
	# By default each new input is shrunk for up to a minute, in which nothing else is tried.
	if out=$(go test "$(dirname "$file")" -run '^$' -fuzz "^$target\$" -fuzztime "$time" -fuzzminimizetime 20x 2>&1); then
		grep 'execs:' <<<"$out" | tail -1
	else
		failed=$((failed + 1))
		echo "$out"
	fi
done < <(grep -rEo --include='*_test.go' '^func Fuzz\w+' . | sed 's/:func /:/' | sort)
if ((ran == 0)); then
	echo "no target matches $pattern" >&2
	exit 2
fi
echo "$failed of $ran targets failed"
((failed == 0))

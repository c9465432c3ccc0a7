#!/usr/bin/env bash
# Checks this tree against each release in releases.txt, built from git history:
# the exported API, and then the two binaries together.
#
#   scripts/compatible.sh [FLAG]...
#
# The flags are for "go test", as in -v or -run TestReleasedClients.
set -euo pipefail
cd "$(dirname "$0")/.."
export CGO_ENABLED=0

releases=$(awk '/^[^#]/ {print $1}' scripts/releases.txt)
[ -n "$releases" ] || { echo "error: scripts/releases.txt names no release" >&2; exit 2; }
for commit in $releases; do
  git cat-file -e "$commit^{commit}" 2> /dev/null && continue
  echo "error: the release $commit is not in this checkout's history" >&2
  if [ "$(git rev-parse --is-shallow-repository 2> /dev/null)" = true ]; then
    echo 'hint: the clone is shallow; run "git fetch --unshallow"' >&2
  else
    echo "hint: run this in a full git clone, and check scripts/releases.txt" >&2
  fi
  exit 2
done

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
for commit in $releases; do
  echo "against the release $commit"
  mkdir "$work/$commit"
  git archive "$commit" | tar -x -C "$work/$commit"
  go run ./scripts/apicheck "$work/$commit" .
  go build -C "$work/$commit" -buildvcs=false -o fairbind ./cmd/fairbind
  RELEASED_FAIRBIND=$work/$commit/fairbind go test -tags released -count=1 -run '^TestReleased' "$@" ./tests
done

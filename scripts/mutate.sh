#!/usr/bin/env bash
# Breaks the product one way at a time, and shows which tests catch each. The
# tree is never touched.
#
#   scripts/mutate.sh [-check] [-quick] [MUTANT...]
#
# With -check, only verifies that every patch still applies. With -quick, runs
# only the test that must catch each mutant, until it has.
set -euo pipefail
cd "$(dirname "$0")/.."
exec go run ./scripts/mutate "$@"

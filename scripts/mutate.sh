#!/usr/bin/env bash
# Breaks the product one way at a time, and shows which tests catch each. The
# tree is never touched.
#
#   scripts/mutate.sh [-check] [MUTANT...]
#
# With -check, only verifies that every patch still applies.
set -euo pipefail
cd "$(dirname "$0")/.."
exec go run ./scripts/mutate "$@"

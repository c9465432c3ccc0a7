#!/usr/bin/env bash
# Regenerates proto/**/*.pb.go with Go tools alone. With -check, only compares.
set -euo pipefail
cd "$(dirname "$0")/.."
exec go run ./scripts/protogen "$@"

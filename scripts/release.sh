#!/usr/bin/env bash
# Builds release archives and their checksums.
#
#   scripts/release.sh VERSION [OS/ARCH]...
#
# Without targets it builds for Linux and macOS, on amd64 and arm64. The files go
# to dist/VERSION, or to $DIST/VERSION. The same commit and Go version give the
# same binaries.
set -euo pipefail
version=${1:-}
if [[ ! $version =~ ^v[0-9]+\.[0-9]+\.[0-9]+(-[0-9A-Za-z.-]+)?$ ]]; then
	echo "usage: $0 VERSION [OS/ARCH]..., with a version such as v1.2.3 or v1.2.3-rc.1" >&2
	exit 2
fi
shift
[[ $# -gt 0 ]] || set -- linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
for target; do
	if [[ ! $target =~ ^(linux|darwin)/(amd64|arm64)$ ]]; then
		echo "$target is not linux or darwin, then /amd64 or /arm64" >&2
		exit 2
	fi
done
root=$(CDPATH='' cd -- "$(dirname "$0")/.." && pwd)
out=${DIST:-$root/dist}/$version
if [[ -e $out ]]; then
	echo "$out already exists, and a release is not overwritten" >&2
	exit 2
fi
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/out"

for target; do
	name=fairbind-$version-${target/\//-}
	echo "building $name"
	mkdir "$work/$name"
	CGO_ENABLED=0 GOOS=${target%/*} GOARCH=${target#*/} \
		go build -C "$root" -trimpath -buildvcs=auto -ldflags "-s -w -X main.version=$version" -o "$work/$name/fairbind" ./cmd/fairbind
	mkdir "$work/$name/docs"
	cp "$root/README.md" "$work/$name/"
	find "$root/docs" -maxdepth 1 -type f ! -name '*.go' -exec cp {} "$work/$name/docs/" \;
	if [[ $target == linux/* ]]; then
		cp "$root/scripts/fairbind.service" "$work/$name/"
	fi
	tar -C "$work" -czf "$work/out/$name.tar.gz" "$name"
done

sum=(sha256sum)
command -v sha256sum >/dev/null || sum=(shasum -a 256)
(cd "$work/out" && "${sum[@]}" -- *.tar.gz >SHA256SUMS)
mkdir -p "$(dirname "$out")"
mv "$work/out" "$out"
echo "wrote $out"
cat "$out/SHA256SUMS"

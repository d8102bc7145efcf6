#!/usr/bin/env bash
# package.sh DIST writes a .deb and an .rpm of what is built in OUT, or only those in FORMATS.
set -euo pipefail
here=$(realpath "$(dirname "$0")")
mkdir -p "$1"
dist=$(realpath "$1")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp "$here/refresh.sh" "$work"

GOARCH=$(go env GOARCH)
# The newest symbol version that the programs and libraries ask of glibc.
GLIBC=$(readelf -V "$OUT"/bin/{lfs,feedcat} "$OUT"/lib/*.so.1 | grep -oP 'GLIBC_\K[0-9.]+' | sort -V | tail -n 1)
export GOARCH GLIBC

# package FORMAT VARIABLE=VALUE...
package() {
	rm -rf "$work/root"
	env DESTDIR="$work/root" PREFIX=/usr "${@:2}" "$here/install.sh" install
	(cd "$work" && nfpm package --config "$here/nfpm.yaml" --packager "$1" --target "$dist")
}

for format in ${FORMATS:-deb rpm}; do
	if [[ $format = deb ]]; then
		package deb LIBDIR="/usr/lib/$(cc -print-multiarch)" ZSHDIR=/usr/share/zsh/vendor-completions
	elif [[ $(getconf LONG_BIT) = 64 ]]; then
		package "$format" LIBDIR=/usr/lib64
	else
		package "$format"
	fi
done

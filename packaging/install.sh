#!/usr/bin/env bash
# install.sh install|uninstall puts the files in place, or removes them. OUT holds
# bin/, lib/ and share/. DESTDIR, PREFIX and the directories below come from the environment.
set -euo pipefail
umask 022
top=$(realpath "$(dirname "$0")/..")
action=$1

: "${OUT:=$top}" "${DESTDIR:=}" "${PREFIX:=/usr/local}" "${VERSION:?}"
: "${BINDIR:=$PREFIX/bin}" "${LIBDIR:=$PREFIX/lib}" "${INCLUDEDIR:=$PREFIX/include}" "${DATADIR:=$PREFIX/share}"
: "${MANDIR:=$DATADIR/man}" "${UNITDIR:=$PREFIX/lib/systemd/system}" "${ZSHDIR:=$DATADIR/zsh/site-functions}"
# mount(8) looks for helpers in /sbin alone.
[[ $PREFIX != /usr/local ]] || : "${SBINDIR:=/sbin}"
: "${SBINDIR:=$PREFIX/sbin}"

if [[ $PREFIX != /* ]]; then
	echo "PREFIX must be an absolute path" >&2
	exit 1
fi

# place TARGET clears the way, so that a running program keeps its old file.
# It fails if nothing is to be put there.
place() {
	rm -f "$DESTDIR$1" || exit
	[[ $action = install ]] || return
	mkdir -p "$(dirname "$DESTDIR$1")" || exit
}

# copy MODE SOURCE TARGET
copy() { if place "$3"; then install -m "$1" "$2" "$DESTDIR$3"; fi; }

# link CONTENT TARGET
link() { if place "$2"; then ln -s "$1" "$DESTDIR$2"; fi; }

# fill TEMPLATE TARGET
fill() {
	local text name
	text=$(<"$1")
	for name in BINDIR LIBDIR INCLUDEDIR VERSION; do
		text=${text//"@$name@"/"${!name}"}
	done
	if place "$2"; then printf '%s\n' "$text" >"$DESTDIR$2"; fi
}

for program in lfs feedcat; do
	copy 755 "$OUT/bin/$program" "$BINDIR/$program"
	copy 644 "$top/completions/$program.bash" "$DATADIR/bash-completion/completions/$program"
	copy 644 "$top/completions/$program.zsh" "$ZSHDIR/_$program"
	copy 644 "$top/completions/$program.fish" "$DATADIR/fish/vendor_completions.d/$program.fish"
done
link "$BINDIR/lfs" "$SBINDIR/mount.llfeed"

copy 755 "$OUT/lib/libllapi.so.1" "$LIBDIR/libllapi.so.1"
copy 755 "$OUT/lib/libllapi-go.so.1" "$LIBDIR/libllapi-go.so.1"
link libllapi.so.1 "$LIBDIR/libllapi.so"
copy 644 "$top/capi/llapi.h" "$INCLUDEDIR/llapi.h"
fill "$top/packaging/llapi.pc.in" "$LIBDIR/pkgconfig/llapi.pc"

for unit in "$top"/packaging/systemd/*.in; do
	fill "$unit" "$UNITDIR/$(basename "$unit" .in)"
done
copy 644 "$top/packaging/systemd/nspawn.conf" "$UNITDIR/systemd-nspawn@.service.d/llfeed.conf"
link "$BINDIR/lfs" "$UNITDIR-generators/llfeed-generator"

for page in "$top"/man/man*/*; do
	copy 644 "$page" "$MANDIR/${page#"$top"/man/}"
done
sed -n '/^\.SH NAME/{n;p}' "$top/man/man3/llapi.3" | grep -o 'llapi_\w*' | while read -r call; do
	link llapi.3 "$MANDIR/man3/$call.3"
done

doc=$DATADIR/doc/llfeed
for page in "$top"/README.md "$top"/docs/*.{md,svg}; do
	copy 644 "$page" "$doc/${page#"$top"/}"
done
copy 644 "$OUT/share/THIRD-PARTY-NOTICES" "$doc/THIRD-PARTY-NOTICES"
copy 644 "$top/capi/examples/postprocess.c" "$doc/examples/postprocess.c"
if [[ $action = uninstall && -d $DESTDIR$doc ]]; then
	find "$DESTDIR$doc" -type d -empty -delete
fi

if [[ -z $DESTDIR && $PREFIX =~ ^/usr(/local)?$ ]]; then
	"$top/packaging/refresh.sh"
fi

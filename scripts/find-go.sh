#!/usr/bin/env bash
# Links a Go that is new enough for go.mod into the tools directory. Failing
# one, an older Go downloads it as a module, checksum verified. That also works
# with releases before 1.21, which cannot switch toolchains by themselves.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

wanted=$(awk '$1 == "go" { print $2 }' go.mod)
oldest_that_downloads=1.16

# Outside the module, whose go.mod an old Go cannot parse.
bare_go() { (cd / && env -u GOROOT GOTOOLCHAIN=local GOFLAGS= GOWORK=off "$@"); }

# find_go VERSION prints the first go command of at least that version.
find_go() {
	local go version
	while read -r go; do
		version=$(bare_go "$go" env GOVERSION 2>/dev/null) || continue
		if printf '%s\n' "go$1" "$version" | sort -V -C; then
			echo "$go"
			return
		fi
	done < <(
		type -aP go || true
		printf '%s\n' "$tools/go/bin/go" /usr/local/go/bin/go /usr/lib/go-*/bin/go
	)
	return 1
}

download_with() {
	local module dir file
	module=golang.org/toolchain@v0.0.1-go$wanted.linux-$(bare_go "$1" env GOHOSTARCH)
	say "downloading Go $wanted into $tools/go"
	bare_go "$1" mod download "$module" ||
		die "cannot download Go: unpack Go $wanted or later in /usr/local/go, or put it on PATH"
	dir=$(bare_go "$1" env GOMODCACHE)/$module
	rm -rf "$tools/go" "$tools/go.new"
	cp -r --no-preserve=mode "$dir" "$tools/go.new"
	# A module holds neither executable files nor further go.mod files.
	chmod -R +x "$tools/go.new/bin" "$tools/go.new/pkg/tool"
	find "$tools/go.new" -name _go.mod | while read -r file; do
		cp "$file" "${file%_go.mod}go.mod"
	done
	mv "$tools/go.new" "$tools/go"
}

mkdir -p "$tools/bin"
if ! go=$(find_go "$wanted"); then
	find_go $oldest_that_downloads >/dev/null || apt_install golang-go
	old=$(find_go $oldest_that_downloads) ||
		die "this system's Go is too old: unpack Go $wanted or later in /usr/local/go, or put it on PATH"
	download_with "$old"
	go=$tools/go/bin/go
fi

goroot=$(bare_go "$go" env GOROOT)
for program in go gofmt; do
	[ "$tools/bin/$program" -ef "$goroot/bin/$program" ] || ln -sf "$goroot/bin/$program" "$tools/bin/"
done

#!/usr/bin/env bash
# notices.sh [BUILD FLAG...] PACKAGE... prints the licence notices of all that those packages
# link from outside their module: Go itself, and other modules. It fails if one has no licence.
set -euo pipefail
shopt -s inherit_errexit
export LC_ALL=C

# notices_for TOP DIR... lists the notices in the directories, and above them as far as TOP. A
# module may hold borrowed code under a licence of its own, which counts only if it is linked.
notices_for() {
	local top=$1 dir
	for dir in "${@:2}"; do
		while [[ $dir = "$top" || $dir = "$top"/* ]]; do
			echo "$dir"
			dir=${dir%/*}
		done
	done | sort -u | while read -r dir; do
		find "$dir" -maxdepth 1 -type f -regextype posix-extended ! -name '*.go' \
			-iregex '.*/((un)?licen[cs]e|copying|copyright|notice|patents)[^/]*' | sort
	done
}

# section TITLE TOP DIR... prints the notices of one module.
section() {
	local files file
	files=$(notices_for "${@:2}")
	if ! grep -qiE '/((un)?licen[cs]e|copying)[^/]*$' <<<"$files"; then
		echo "$1 is linked, but has no licence file in $2" >&2
		exit 1
	fi
	while read -r file; do
		printf '\n==== %s: %s ====\n\n' "$1" "${file#"$2"/}"
		cat "$file"
	done <<<"$files"
}

echo "llfeed's programs and library contain the following software, under the terms given here."

go_terms=$(go env GOROOT)
if [[ ! -f $go_terms/LICENSE ]]; then
	# Distributions move Go's two files elsewhere. Its own modules have the same ones.
	go_terms=$(go list -m -f '{{.Dir}}' golang.org/x/sys)
fi
section "Go $(go env GOVERSION)" "$go_terms" "$go_terms"

# Each line has a module with its version, its directory, and the directory of a linked package.
# shellcheck disable=SC2016 # The variable is the template's.
linked=$(go list -deps -f '{{$dir := .Dir}}{{with .Module}}{{if not .Main -}}
	{{printf "%s %s\t%s\t%s" .Path .Version .Dir $dir}}{{end}}{{end}}' "$@")
cut -f 1,2 <<<"$linked" | sort -u | while IFS=$'\t' read -r module top; do
	mapfile -t dirs < <(grep -F "$module"$'\t' <<<"$linked" | cut -f 3)
	section "$module" "$top" "${dirs[@]}"
done

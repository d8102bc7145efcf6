#!/usr/bin/env bash
# manual.sh renew|check makes the completions and sections 1, 3 and 8 of the manual.
# check changes nothing, and fails if the checkout's are stale or mandoc objects.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

generated=(completions man/man1 man/man3 man/man8)
new=$(mktemp -d)
trap 'rm -rf "$new"' EXIT

go build -trimpath -o "$new/bin/" ./cmd/... ./scripts/cmanual
ln -s lfs "$new/bin/mount.llfeed"
for program in lfs feedcat mount.llfeed; do
	"$new/bin/$program" __generate "$new"
done
mkdir "$new/man/man3"
"$new/bin/cmanual" <capi/llapi.h >"$new/man/man3/llapi.3"

for dir in "${generated[@]}"; do
	if [[ $1 = renew ]]; then
		rm -rf "$dir"
		cp -r "$new/$dir" "$dir"
	elif ! diff -ru "$dir" "$new/$dir"; then
		echo "$dir is stale: run make generate" >&2
		exit 1
	fi
done

if [[ $1 = check ]]; then
	# Warnings count too, but for the date that the pages leave out on purpose.
	mandoc -Tlint -Wwarning man/man*/* >"$new/lint" 2>&1 || (($? == 2)) || echo "mandoc found errors" >>"$new/lint"
	if grep -v 'WARNING: missing date' "$new/lint" >&2; then
		exit 1
	fi
fi

#!/usr/bin/env bash
# install-packages.sh TARGET installs what packages.txt lists for it and is missing.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

PATH=$PATH:/usr/sbin:/sbin
missing=()
while read -r package probe targets; do
	[[ $package != \#* && " $targets " =~ \ (build|$1)\  ]] || continue
	if [[ $probe = /* ]]; then
		[ -e "$probe" ] || missing+=("$package")
	else
		command -v "$probe" >/dev/null || missing+=("$package")
	fi
done <scripts/packages.txt

if [ ${#missing[@]} -gt 0 ]; then
	apt_install "${missing[@]}"
fi

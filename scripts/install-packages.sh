#!/usr/bin/env bash
# install-packages.sh TARGET installs what packages.txt lists for it and is missing.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

PATH=$PATH:/usr/sbin:/sbin
missing=()
while read -r package probe targets; do
	[[ $package != \#* && " $targets " =~ \ (build|$1)\  ]] || continue
	if [[ $probe = /* ]]; then
		compgen -G "$probe" >/dev/null || missing+=("$package")
	else
		command -v "$probe" >/dev/null || missing+=("$package")
	fi
done <scripts/packages.txt

# Debian's package would make a system cluster and start it. Tests start their own.
if [[ " ${missing[*]} " = *" postgresql "* ]] && command -v apt-get >/dev/null; then
	no_cluster=/etc/postgresql-common/createcluster.d/llfeed-setup.conf
	trap 'scripts/as-root.sh rm -f "$no_cluster"' EXIT
	scripts/as-root.sh mkdir -p "$(dirname "$no_cluster")"
	echo 'create_main_cluster = false' | scripts/as-root.sh tee "$no_cluster" >/dev/null
fi

if [ ${#missing[@]} -gt 0 ]; then
	apt_install "${missing[@]}"
fi

# shellcheck shell=bash
# Shared by the set-up scripts, which run from the top of the checkout.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# shellcheck disable=SC2034
tools=$PWD/build/.tools

say() { echo "setup: $*" >&2; }

die() {
	say "$*"
	exit 1
}

apt_install() {
	command -v apt-get >/dev/null ||
		die "install your system's equivalent of these Debian packages, then try again: $*"
	say "installing $*"
	# One unreachable source fails the update, yet the others may have the packages.
	scripts/as-root.sh apt-get update -qq || true
	scripts/as-root.sh env DEBIAN_FRONTEND=noninteractive \
		apt-get install -y -qq --no-install-recommends "$@" >&2 </dev/null
}

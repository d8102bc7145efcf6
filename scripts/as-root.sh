#!/usr/bin/env bash
# Runs a command as root, through sudo if need be. Only the variables that the
# tests and the demo read are passed on.
set -euo pipefail

export PATH=$PATH:/usr/sbin:/sbin
if [ "$(id -u)" = 0 ]; then
	exec "$@"
fi
if ! command -v sudo >/dev/null; then
	echo "$1 needs root, and there is no sudo: install it, or run make as root" >&2
	exit 1
fi
keep=()
for name in PATH CI TMPDIR NO_COLOR "${!LLFEED_@}"; do
	if [ -n "${!name+set}" ]; then
		keep+=("$name=${!name}")
	fi
done
exec sudo env "${keep[@]}" "$@"

#!/usr/bin/env bash
# as-user.sh PROGRAM ARGUMENT... runs a test program as an ordinary user, for go test -exec.
# Root becomes nobody, who gets a copy of the program and the sources: both may be private.
set -euo pipefail

if [ "$(id -u)" != 0 ]; then
	exec "$@"
fi
top=$(realpath "$(dirname "$0")/..")
package=$(realpath --relative-to "$top" .)
home=$(mktemp -d)
trap 'rm -rf "$home"' EXIT

mkdir "$home/source"
tar -c -C "$top" --anchored --exclude=./{.git,bin,build,dist,lib} . | tar -x -C "$home/source"
cp "$1" "$home/"
chown -R 65534:65534 "$home"
cd "$home/source/$package"
HOME=$home setpriv --reuid 65534 --regid 65534 --clear-groups "$home/$(basename "$1")" "${@:2}"

#!/usr/bin/env bash
# go-tool.sh PACKAGE@VERSION... builds each tool, unless that version is there.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

for tool; do
	package=${tool%@*}
	program=$tools/bin/$(basename "${package%/v[2-9]}")
	built=$(go version -m "$program" 2>/dev/null | awk '$1 == "mod" { print $3 }') || true
	if [ "$built" != "${tool#*@}" ]; then
		say "building $tool into $tools/bin"
		GOBIN=$tools/bin go install "$tool"
	fi
done

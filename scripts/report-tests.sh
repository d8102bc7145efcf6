#!/usr/bin/env bash
# report-tests.sh [--allow-skips] shows the output of go test -json, on stdin, through
# gotestsum. It fails if a test or a package did. Under CI=true it also fails if a test was
# skipped, so that lacking root, a device or a tool cannot turn CI green.
set -euo pipefail

options=(--format "${GOTESTSUM_FORMAT:-pkgname-and-test-fails}" --format-icons text --format-hide-empty-pkg)
forbid_skips=${CI:-}
if [[ ${1:-} = --allow-skips ]]; then
	options+=(--hide-summary skipped)
	forbid_skips=false
fi

outcomes=$(mktemp)
trap 'rm -f "$outcomes"' EXIT
# A guest that dies may leave half a line, which must not hide the rest.
gotestsum "${options[@]}" --ignore-non-json-output-lines --jsonfile-timing-events "$outcomes" --raw-command -- cat

# gotestsum exits as its command did, and cat knows nothing of the tests.
if grep -q '"Action":"fail"' "$outcomes"; then
	exit 1
fi
if [[ $forbid_skips = true ]] && grep -q '"Action":"skip".*"Test":' "$outcomes"; then
	echo "CI allows no skipped tests" >&2
	exit 1
fi

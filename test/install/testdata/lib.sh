# shellcheck shell=bash
# Starts each script. They run in a box, so their paths are not this machine's.
trap 'echo "failed: $BASH_COMMAND" >&2' ERR

die() {
	echo "$*" >&2
	exit 1
}

# same WANT GOT
same() { [[ $1 = "$2" ]] || die "want: $1"$'\n'" got: $2"; }

# has PATTERN TEXT
has() { grep -qE -- "$1" <<<"$2" || die "no match for $1 in: $2"; }

# fails STATUS PATTERN COMMAND...
fails() {
	local output status=0
	output=$("${@:3}" 2>&1) || status=$?
	has "$2" "$output"
	same "$1" $status
}

await() {
	local deadline=$((SECONDS + 60))
	until "$@" &>/dev/null; do
		((SECONDS < deadline)) || die "gave up waiting for: $*"
		sleep 0.02
	done
}

not() { ! "$@"; }

mkdir -p /srv/data

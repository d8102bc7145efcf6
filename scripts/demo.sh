#!/usr/bin/env bash
# demo.sh [BUILD] tours llfeed on a scratch volume. BUILD holds bin/ and lib/, and
# is the checkout by default. All that the demo makes is on a tmpfs of its own.
set -euo pipefail

top=$(realpath "$(dirname "$0")/..")
build=$(realpath "${1:-$top}")
PATH=$build/bin:$PATH
scratch='' example=''
umask 022

die() {
	echo "demo: $*" >&2
	exit 1
}

bold='' plain=''
if [[ -t 1 && -z ${NO_COLOR:-} ]]; then
	bold=$'\e[1m' plain=$'\e[0m'
fi

heading() { printf '\n%s== %s%s\n' "$bold" "$*" "$plain"; }

note() { printf '# %s\n' "$*"; }

# run LINE shows a line of this script and runs it.
run() {
	printf '%s$ %s%s\n' "$bold" "$1" "$plain"
	eval "$1"
}

# await WHAT COMMAND... waits until the command succeeds.
await() {
	local what=$1 deadline=$((SECONDS + 30))
	shift
	until "$@" &>/dev/null; do
		((SECONDS < deadline)) || die "gave up waiting for $what"
		sleep 0.05
	done
}

# Starting and stopping run out of Ctrl-C's reach, so that neither is left half
# done. Bash acts on the signal once they have finished.
lfs() {
	case $1 in
	mount | umount) setsid -w lfs "$@" ;;
	*) command lfs "$@" ;;
	esac
}

as_user() {
	setpriv --reuid "$1" --regid "$(id -g "$1")" --clear-groups "${@:2}"
}

# A second signal must not cut the clean-up short.
stop() {
	trap '' INT TERM HUP PIPE
	exit "$1"
}

clean_up() {
	local status=$?
	trap '' INT TERM HUP PIPE
	set +e
	cd / || return
	if [[ $example ]]; then
		kill "$example" 2>/dev/null
		wait "$example" 2>/dev/null
	fi
	if [[ -d $scratch ]]; then
		if mountpoint -q "$scratch/srv"; then
			lfs umount --force "$scratch/srv" || status=1
		fi
		if mountpoint -q "$scratch"; then
			umount --lazy "$scratch" || status=1
		fi
		rmdir "$scratch" || status=1
	fi
	exit "$status"
}

start() {
	scratch=$(realpath "${TMPDIR:-/tmp}")/llfeed-demo.$$.$RANDOM
	mkdir -m 700 "$scratch" || { scratch='' && exit 1; }
	mount -t tmpfs -o size=256m,mode=755 llfeed-demo "$scratch"
	export LFS_RUNTIME_DIR=$scratch/run
	unset LFS_VOLUME
	cd "$scratch"

	heading "Mount a directory, in place"
	run 'mkdir -p srv/{project/tmp,cam{1..4},office,inbox}'
	run "lfs mount $(printf %q "$scratch/srv") --audit-refusals"
	run 'lfs status'
}

filesets() {
	heading "Filesets: follow a project, but not its temporary files"
	run 'lfs fileset new project srv/project'
	run 'lfs fileset remove project srv/project/tmp'
	run 'lfs feed new project --mask replicate --abort-size 0'
	run 'echo draft >srv/project/plan'
	run 'echo junk >srv/project/tmp/junk'
	run 'mv srv/project/plan srv/project/final'
	run 'feedcat --drain project'
	note "A FID follows its file."
	# shellcheck disable=SC2016 # run expands these.
	{
		run 'fid=$(lfs path2fid srv/project/final)'
		run 'mv srv/project/final srv/project/shipped'
		run 'lfs fid2path "$fid"'
	}
}

has_lines() { (($(wc -l <"$2") >= $1)); }

post_processing() {
	heading "Post-processing: a C program learns of each new file at its first close"
	cc -Wall -Wextra -I "$top/capi" -o postprocess "$top/capi/examples/postprocess.c" \
		-L "$build/lib" -lllapi -Xlinker -rpath -Xlinker "$build/lib"
	note "The source is capi/examples/postprocess.c. It does not watch cam3."
	run './postprocess towatch srv/cam1 srv/cam2 srv/cam4 >new-files & example=$!'
	await "the example's feed" lfs feed getinfo towatch
	run 'echo pixels | tee srv/cam{1..4}/frame.jpg >/dev/null'
	run 'echo retouched >>srv/cam1/frame.jpg'
	await "the example's output" has_lines 3 new-files
	run 'lfs feed destroy towatch'
	wait "$example"
	example=''
	run 'cat new-files'
}

replay() {
	heading "Replay: a reader dies before it has dealt with its entries"
	run 'lfs fileset new inbox srv/inbox'
	run 'lfs feed new inbox --mask create --abort-size 0'
	run 'touch srv/inbox/{one,two,three}'
	note "Descriptor 3 is a pipe that nobody reads, so SIGPIPE kills cat after its read."
	exec 3> >(:)
	wait $!
	# shellcheck disable=SC2016 # run expands it.
	run 'env --default-signal=PIPE cat srv/.lustre/feed/inbox >&3 || echo "killed by SIG$(kill -l $?)"'
	exec 3>&-
	note "The next reader gets everything, and acknowledges it."
	run 'feedcat --drain inbox'
	run 'feedcat --drain inbox | wc -l'
}

# summarize cuts feedcat's lines down to FILE/operation/outcome.
summarize() {
	sed -E -e '/type=CLOSE/d; s/type=UNLINK/type=DELETE/; s/ rc=0 / rc=-ok /' \
		-e 's|.* type=(\w+) rc=-(\w+) .*/office/(\w+).* uid=(\S+).*|\3/\L\1\E/\2 by \4|' "$1"
}

audit() {
	heading "Audit: who did what, and who was refused"
	run 'cd srv/office'
	run 'echo memo >A && echo salaries >B && chmod 600 B && chown daemon . A'
	run 'lfs feed new GLOBAL --name audit --mask open,read,delete,err --abort-size 0'
	run 'as_user daemon cat A'
	run 'as_user daemon rm A'
	run 'as_user nobody cat B 2>&1 || true'
	run 'cd ../..'
	run 'feedcat --drain audit | tee audit.log'
	run 'summarize audit.log'
}

rollback() {
	heading "Undo: take back an rm -rf"
	run 'lfs undo on project'
	run 'mkdir srv/project/src && echo "a month of work" | tee srv/project/src/{main,util}.c >/dev/null'
	run 'lfs epoch mark good'
	run 'rm -rf srv/project/src && echo oops >srv/project/shipped'
	run 'lfs rollback --to good --dry-run 2>&1'
	run 'lfs rollback --to good --yes'
	run 'cat srv/project/src/main.c'
}

[[ $(id -u) = 0 ]] || die "this needs root: run make demo"
[[ -x $build/bin/lfs ]] || die "there is no $build/bin/lfs: run make demo"

trap clean_up EXIT
trap 'stop 129' HUP
trap 'stop 130' INT
trap 'stop 141' PIPE
trap 'stop 143' TERM

start
filesets
post_processing
replay
audit
rollback

heading "Unmount: the files stay as ordinary files"
run 'lfs feed list'
run 'lfs umount srv'
run 'cat srv/project/shipped'

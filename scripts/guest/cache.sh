# shellcheck shell=bash
# The parts of the guest that are slow to make, kept outside the checkout.

cache=${XDG_CACHE_HOME:-$HOME/.cache}/llfeed

# debian_mirror prints where apt takes Debian's packages from.
debian_mirror() {
	# shellcheck disable=SC2016 # apt expands it.
	apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p
}

# cached NAME BUILDER FILE... prints a directory that BUILDER DIR MIRROR has filled. It is
# built again when one of the FILEs, its recipe, changes. A directory gets its name only
# once it is whole, and a second caller waits for the first one's build.
cached() (
	local name=$1 builder=$2 dir mirror
	dir=$cache/$name-$(cat "${@:3}" | sha256sum | cut -c 1-12)
	mkdir -p "$cache"
	exec 9>"$dir.lock"
	flock 9
	if [[ ! -d $dir ]]; then
		# A fresh machine may have no package lists yet.
		[[ $(debian_mirror) ]] || scripts/as-root.sh apt-get update -qq >&2 || true
		mirror=${DEBIAN_MIRROR:-$(debian_mirror)}
		[[ $mirror ]] || die "apt has no Debian source: set DEBIAN_MIRROR to the address of a mirror"
		say "building $dir; the log is $dir.log"
		rm -rf "$dir.new"
		mkdir "$dir.new"
		"$builder" "$dir.new" "$mirror" >"$dir.log" 2>&1 9>&- || {
			tail -n 40 "$dir.log" >&2
			die "cannot build the guest's $name"
		}
		mv "$dir.new" "$dir"
	fi
	echo "$dir"
)

build_root() {
	scripts/as-root.sh unshare --mount --pid --fork --kill-child --mount-proc scripts/guest/build-root.sh "$@"
}

# cached_root prints the directory of the root file system.
cached_root() { cached root build_root scripts/guest/{build-root.sh,packages.txt}; }

build_kernel() { scripts/guest/build-kernel.sh "$@" "$suite"; }

# cached_kernel VERSION prints the directory of a kernel.
cached_kernel() {
	local suite
	case $1 in
	5.10) suite=bullseye ;;
	6.1) suite=bookworm ;;
	6.12) suite=trixie ;;
	*) die "KERNEL is $1, but must be 5.10, 6.1 or 6.12" ;;
	esac
	cached "linux-$1" build_kernel scripts/guest/build-kernel.sh
}

#!/usr/bin/env bash
# build-root.sh OUT MIRROR writes OUT/root.img, the guest's root file system: Debian 12
# with the packages of packages.txt. It needs root, and a mount namespace of its own,
# with which everything that it mounts goes away.
set -euo pipefail
out=$1 mirror=$2
here=$(dirname "$0")
root=$out/root

# In memory, because dpkg syncs every file.
mkdir "$root"
mount -t tmpfs -o mode=755 guest "$root"

packages=$(grep -v '^#' "$here/packages.txt" | paste -sd,)
debootstrap --variant=minbase --include="$packages" bookworm "$root" "$mirror" || {
	tail -n 40 "$root/debootstrap/debootstrap.log" >&2
	exit 1
}
rm -rf "$root"/var/cache/apt/archives/*.deb "$root"/var/lib/apt/lists/*

echo guest >"$root/etc/hostname"
echo '127.0.0.1 localhost guest' >"$root/etc/hosts"
: >"$root/etc/resolv.conf"
echo '/dev/vda / ext4 defaults 0 0' >"$root/etc/fstab"
touch "$root/etc/llfeed-guest"

# A test starts the servers that it needs, and no timer takes the processor from it.
wants=$root/etc/systemd/system/multi-user.target.wants
rm -rf "${wants:?}"/* "$root"/etc/systemd/system/{timers,getty}.target.wants

# The unit that runs the tests comes with them, on the disk that is mounted at /llfeed.
mkdir -p "$root/llfeed" "$root/usr/lib/modules"
ln -s /llfeed/scripts/guest/run-tests.service "$root/etc/systemd/system/"
ln -s ../run-tests.service "$wants/"
ln -s /lib/systemd/system/remote-fs.target "$wants/"

mkfs.ext4 -q -d "$root" "$out/root.img" 8G

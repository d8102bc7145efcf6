#!/usr/bin/env bash
# build-kernel.sh OUT MIRROR SUITE fetches the stock kernel of a Debian release. It
# writes OUT/vmlinuz, a disk with the modules as OUT/modules.img, and OUT/initrd.
set -euo pipefail
out=$1 mirror=$2 suite=$3
work=$out/work
mkdir -p "$work"/{lists/partial,initrd/{bin,dev,root,modules}}
cd "$work"

# An apt with lists of its own, so that the machine's stay as they are.
echo "deb [arch=amd64 signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $suite main" >sources.list
: >status
apt=(-q -o "Dir::Etc::SourceList=$work/sources.list" -o Dir::Etc::SourceParts=- -o "Dir::State::Lists=$work/lists"
	-o "Dir::State::status=$work/status" -o "Dir::Cache=$work" -o Acquire::Languages=none -o "APT::Sandbox::User=$(id -un)")
apt-get "${apt[@]}" update --error-on=any
image=$(apt-cache "${apt[@]}" depends linux-image-amd64 | awk '$1 == "Depends:" && $2 ~ /^linux-image-/ { print $2 }')
apt-get "${apt[@]}" download "$image" busybox-static
version=${image#linux-image-}

# Newer packages put under /usr what older ones put under /bin and /lib.
mkdir -p files/usr/{bin,lib}
ln -s usr/bin usr/lib files/
for package in *.deb; do
	dpkg-deb --fsys-tarfile "$package" | tar -x -C files --keep-directory-symlink \
		--exclude='*/kernel/sound' --exclude='*/drivers/gpu' --exclude='*/drivers/media' --exclude='*/drivers/net/*/*'
done
cp "files/boot/vmlinuz-$version" "$out/vmlinuz"
depmod -b files "$version"
mkfs.ext4 -q -O ^has_journal -d files/lib/modules "$out/modules.img" 1G

# Debian's own initrd is slow to make and to unpack under emulation. This one loads
# the drivers for the disks, in the order of their dependencies, and mounts them.
cp files/bin/busybox initrd/bin/
modprobe -d "$work/files" -S "$version" -C /dev/null --show-depends -a virtio_pci virtio_blk virtio_console crc32c_generic ext4 |
	awk '$1 == "insmod" && !seen[$2]++ { print $2 }' >modules
number=10
while read -r module; do
	xz -dcf "$module" >"initrd/modules/$number.ko"
	number=$((number + 1))
done <modules
cat >initrd/init <<'INIT'
#!/bin/busybox sh
set -e
for module in /modules/*; do
	# One that is made for another processor does not load.
	busybox insmod "$module" || true
done
busybox mount -t devtmpfs dev /dev
busybox mount -t ext4 /dev/vda /root
busybox mount -t ext4 -o ro /dev/vdb /root/usr/lib/modules
busybox mount -t ext4 /dev/vdc /root/llfeed
exec busybox switch_root /root /sbin/init
INIT
chmod +x initrd/init
(cd initrd && find . | cpio --quiet -o -H newc -R 0:0) >"$out/initrd"

cd "$out"
rm -rf "$work"

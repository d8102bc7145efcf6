#!/usr/bin/env bash
# enter.sh DIR runs DIR/shared/script on a throwaway copy of this system, with that
# directory at /shared. It must be the first process of new mount, PID and network
# namespaces, so that nothing outlives it.
set -euo pipefail
[[ $$ = 1 ]]
dir=$1 root=$1/root layers=$1/layers

mkdir "$root" "$layers"
mount -t tmpfs -o mode=755 box "$root"
mount -t tmpfs box "$layers"
for name in usr etc var bin sbin lib lib32 lib64; do
	if [[ -L /$name ]]; then
		cp -P "/$name" "$root"
	elif [[ -d /$name ]]; then
		mkdir "$root/$name" "$layers/$name" "$layers/$name.work"
		mount -t overlay -o "lowerdir=/$name,upperdir=$layers/$name,workdir=$layers/$name.work" box "$root/$name"
	fi
done

cd "$root"
mkdir -p dev/{pts,shm} home mnt opt proc root run/lock shared srv tmp old
chmod 1777 tmp
# No disk is within reach, and no setting of the kernel.
cp -a /dev/{null,zero,full,random,urandom,tty,fuse} dev
mount -t devpts -o newinstance,ptmxmode=666 box dev/pts
ln -s pts/ptmx dev/ptmx
ln -s /proc/self/fd dev/fd
ln -s fd/0 dev/stdin
ln -s fd/1 dev/stdout
ln -s fd/2 dev/stderr
mount -t proc box proc
mount --bind -o ro proc/sys proc/sys
mount --bind "$dir/shared" shared
ip link set lo up

pivot_root . old
umount --lazy /old
cd /root
: >/etc/fstab
timeout --signal=KILL 150 bash -e -o pipefail /shared/script

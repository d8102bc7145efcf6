# shellcheck shell=bash
dpkg --purge llfeed
not test -e /usr/bin/lfs
not test -L /usr/sbin/mount.llfeed

#!/bin/sh
# Runs after the files have come or gone. It restarts no volume: when that
# happens, with lfs restart, is for the administrator to choose.
set -e
PATH=$PATH:/usr/sbin:/sbin
ldconfig
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
fi

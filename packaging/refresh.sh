#!/bin/sh
# Runs after the files have come or gone. It restarts no volume, because that
# would cut off the programs that use it.
set -e
PATH=$PATH:/usr/sbin:/sbin
ldconfig
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
fi

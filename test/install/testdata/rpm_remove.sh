# shellcheck shell=bash
rpm --erase --nodeps llfeed
not test -e /usr/bin/lfs

# shellcheck shell=bash
seq -f '/srv/data/file-%06g' 100000 >list
xargs touch <list
lfs mount /srv/data
lfs fileset new long
# The limit leaves room for a busy machine, and catches quadratic work.
timeout 90 lfs fileset add long --from list
has $'^long\t100000\t' "$(lfs fileset list)"

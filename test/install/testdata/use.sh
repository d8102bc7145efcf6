# shellcheck shell=bash
# What must work after any installation.
same "lfs (llfeed) $(pkg-config --modversion llapi)" "$(lfs --version)"
prefix=$(dirname "$(dirname "$(command -v lfs)")")
read -ra flags < <(pkg-config --cflags --libs llapi)
cc -o postprocess "$prefix/share/doc/llfeed/examples/postprocess.c" "${flags[@]}"

mount -t llfeed none /srv/data
lfs feed new GLOBAL --name all --mask create --abort-size 0
./postprocess new /srv/data >new-files &
example=$!
await lfs feed getinfo new
echo text >/srv/data/a
await test -s new-files
lfs feed destroy new
wait $example
same /srv/data/a "$(cat new-files)"
has '^logid=1 .*type=CREATE rc=0 name=/srv/data/a ' "$(feedcat --drain all)"
lfs umount /srv/data

for file in man/man1/{lfs,lfs-feed-new,feedcat}.1 man/man3/llapi_feed_new.3 man/man5/llfeed-entry.5 man/man7/llfeed.7 \
	man/man8/mount.llfeed.8 bash-completion/completions/lfs fish/vendor_completions.d/lfs.fish \
	../lib/systemd/system/llfeed{,-sink}@.service; do
	test -s "$prefix/share/$file"
done
test -s "$prefix"/share/zsh/*/_lfs
grep -q '^==== Go go.*: LICENSE ====$' "$prefix/share/doc/llfeed/THIRD-PARTY-NOTICES"

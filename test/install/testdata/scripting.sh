# shellcheck shell=bash
mkdir /srv/data/{a,b,é}
included() { lfs fileset list --json | jq ".[] | select(.name == \"$1\") | .included"; }

for _ in first again; do
	lfs mount /srv/data --if-not-exists
	lfs fileset new audit /srv/data/a --if-not-exists
	same audit "$(lfs feed new audit --if-not-exists --abort-size 0)"
done
fails 16 'already' lfs watch /srv/data --if-not-exists

printf '/srv/data/a\r\n\r\n/srv/data/é\r\n' >list
printf '\xef\xbb\xbf' | cat - list >list.bom
iconv -f UTF-8 -t UTF-16 list >list.utf16
iconv -f UTF-8 -t UTF-16BE list >list.unmarked
for list in list*; do
	lfs fileset new "$list"
	lfs fileset add "$list" --from "$list"
	same 2 "$(included "$list")"
done
lfs fileset new nul
mkdir $'/srv/data/two\nlines'
printf '%s\0' /srv/data/two* /srv/data/b | lfs fileset add nul -0 --from -
same 2 "$(included nul)"

printf '%s\n' /srv/data/b '' /srv/data/absent >bad
fails 2 '^lfs: bad: line 3: .*absent' lfs fileset add audit --from bad
same 1 "$(included audit)"

user=$(lfs changelog_register data -n)
for _ in first again; do
	lfs changelog_deregister data "$user" --if-exists
	lfs feed destroy audit --if-exists
	lfs fileset destroy list --if-exists
done
lfs umount /srv/data --if-exists
lfs umount /srv/data --if-exists
fails 107 'no server' lfs umount /srv/data

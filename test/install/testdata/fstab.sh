# shellcheck shell=bash
mkdir -p '/srv/with space' /srv/files
echo kept >/srv/files/a
cat >table <<'END'
none       /srv/data          llfeed defaults,nofail,sync,audit-refusals,name=audited,max-log=1G,x-note 0 0
/srv/files /srv/with\040space llfeed state=/run/state,admin_group=0                                     0 0
END
status() { lfs status "$1" --json | jq -r ".[0] | [$2] | join(\" \")"; }

mount -T table -a
same 'audited true true 1073741824' "$(status /srv/data '.name, .sync, .audit_refusals, .max_log_bytes')"
same '/srv/files /run/state' "$(status '/srv/with space' '.backing, .state_dir')"
same kept "$(cat '/srv/with space/a')"
lfs feed new GLOBAL --volume audited --mask create --abort-size 0

pid=$(status /srv/data .pid) before=$(cat /proc/self/mountinfo)
same '' "$(mount -T table -a 2>&1 || echo failed)"
same "$before" "$(cat /proc/self/mountinfo)"
same "$pid" "$(status /srv/data .pid)"

# A dead mount is replaced, and the feed has no gap.
kill -KILL "$pid"
await not test -e "/proc/$pid"
mount -T table -a
mkdir /srv/data/new
same create "$(feedcat --volume audited GLOBAL --drain --json | jq -r .type)"

pid=$(status /srv/data .pid)
umount /srv/data
await not test -e "/proc/$pid"
test -d /srv/data/.lustre
mount -T table /srv/data
umount /srv/data '/srv/with space'
await not grep -q ' - fuse' /proc/self/mountinfo

fails 1 'did you mean sync' mount -t llfeed -o snyc none /srv/data
fails 1 'nosuid belongs on' mount -t llfeed -o nosuid none /srv/data
fails 32 'max-log' mount -t llfeed -o max-log=1 none /srv/data
fails 32 'absent' mount -t llfeed /srv/absent /srv/data
not mountpoint -q /srv/data

# shellcheck shell=bash
units=/usr/lib/systemd/system
same '' "$(systemd-analyze verify --man=no llfeed@srv-data.service llfeed-sink@copy.service llfeed-log@audit.service llfeed.target 2>&1 | grep llfeed)"
# Any of these would give the server a mount namespace of its own.
not grep -E '^(Private|Protect|ReadOnly|ReadWrite|Inaccessible|Bind|Mount|Temporary|Root|DynamicUser|\w+Directory)' $units/llfeed@.service

# start UNIT INSTANCE does what systemd would with the unit's Environment and ExecStart lines.
start() {
	set -a
	eval "$(sed -n -E -e "s|%i|$2|;" -e 's/^Environment=//p' \
		-e "s|^EnvironmentFile=-?(.*)|while read -r line; do export \"\$line\"; done <\1|p" -e 's/^ExecStart=/exec /p' "$units/$1@.service")"
}

mkdir -p /etc/llfeed/sink
printf '%s\n' 'OPTIONS=--sync --name unit' >/etc/llfeed/srv-data.conf
printf '%s\n' LFS_VOLUME=unit 'COMMAND=feed run GLOBAL --on finished -- cp {} /root/copy' >/etc/llfeed/sink/copy.conf
start llfeed srv-data &
volume=$!
await lfs status unit
same 'mount true' "$(lfs status --json | jq -r '.[0] | "\(.mode) \(.sync)"')"
lfs feed new GLOBAL --abort-size 0
start llfeed-sink copy &
sink=$!
echo text >/srv/data/a
await grep -q text /root/copy

# Both end with success when systemd stops them, so it does not restart them.
kill $sink
wait $sink
kill $volume
wait $volume
not mountpoint -q /srv/data

echo MODE=watch >/etc/llfeed/srv-data.conf
start llfeed srv-data &
await lfs status data
same watch "$(lfs status --json | jq -r '.[0].mode')"

# systemd finds the generator, which finds the mounts that only the settings name.
echo 'OPTIONS=--state /mnt/fast/state' >/etc/llfeed/srv-data.conf
$units-generators/llfeed-generator generated early late
has '^RequiresMountsFor="/mnt/fast/state"' "$(cat generated/llfeed@srv-data.service.d/*.conf)"

fails 2 'systemd-escape' lfs unit start srv-my-data
echo MODE=watch >/etc/llfeed/files.conf
mkdir /srv/files
fails 22 'files.conf: no unit reads it' lfs unit start srv-files

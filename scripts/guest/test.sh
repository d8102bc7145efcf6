#!/usr/bin/env bash
# test.sh DEB boots a Debian guest, which installs the package and runs the chosen tests.
# The Makefile sets KERNEL, PKGS, RUN and TIMEOUT; docs/testing.md says what they do.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../lib.sh"
# shellcheck source=scripts/guest/cache.sh
. scripts/guest/cache.sh
# shellcheck source=scripts/guest/plan.sh
. scripts/guest/plan.sh
shopt -s inherit_errexit
PATH=$PATH:/usr/sbin:/sbin

deb=$1
console=build/guest/console-$KERNEL.log
[[ $TIMEOUT =~ ^[0-9]+m$ ]] || die "TIMEOUT is $TIMEOUT, but must be a number of minutes, such as 20m"
[[ $(go env GOARCH) = amd64 ]] || die "the guest is an amd64 machine, and runs programs that are built here"

work=$(mktemp -d build/guest/run.XXXXXX)
qemu=''
clean_up() {
	if [[ $qemu ]]; then
		kill "$qemu" 2>/dev/null || true
		wait "$qemu" || true
	fi
	rm -rf "$work"
}
trap clean_up EXIT
trap 'exit 130' INT
trap 'exit 143' TERM HUP

# make_test_disk makes what the guest sees at /llfeed: as much of a checkout as tests need.
make_test_disk() {
	local disk=$work/disk
	mkdir -p "$disk"/{build/.tools/bin,scripts}
	plan "$disk" | awk '!seen[$0]++' >"$disk/build/plan"
	[[ -s $disk/build/plan ]] || die "no test matches RUN=$RUN"
	cp -r go.mod docs "$disk/"
	cp -r scripts/guest "$disk/scripts/"
	cp "$deb" "$disk/build/llfeed.deb"
	cp "$tools/bin/nats-server" "$disk/build/.tools/bin/"
	go build -o "$disk/build/" cmd/test2json
	tar -cf "$disk/build/source.tar" -C "$(go env GOROOT)/src" --owner 0 --group 0 --mode u+w encoding go net text
	secilc -o "$disk/build/policy" -f "$work/file_contexts" test/guest/testdata/policy.cil
	printf 'export CI=%q\nTEST_TIMEOUT=10m\n' "${CI:-}" >"$disk/build/settings"
	chmod -R a+rX "$disk"
	mkfs.ext4 -q -d "$disk" "$work/tests.img" 2G >/dev/null
}

# boot KERNEL-ARGUMENTS runs the guest until it powers off, panics or runs out of time. The
# kernel ends QEMU should this script be killed.
boot() {
	local disk=if=virtio,format=raw,cache=unsafe
	((SECONDS < deadline)) || return 0
	setpriv --pdeathsig TERM timeout --foreground --kill-after 5 $((deadline - SECONDS)) \
		setpriv --pdeathsig KILL qemu-system-x86_64 -accel tcg -cpu qemu64 -smp 1 -m 2048 \
		-nodefaults -nic none -display none -no-reboot -kernel "$kernel/vmlinuz" -initrd "$kernel/initrd" \
		-append "console=ttyS0 panic=-1 loglevel=5 mitigations=off cryptomgr.notests systemd.show_status=1 $1" \
		-drive "$disk,file=$work/root.img" \
		-drive "$disk,file=${kernel//,/,,}/modules.img,readonly=on" \
		-drive "$disk,file=$work/tests.img" \
		-chardev "file,id=console,append=on,path=$console" -serial chardev:console \
		-device virtio-serial \
		-chardev "file,id=results,append=on,path=$work/results" -device virtserialport,chardev=results,name=results \
		-chardev "file,id=progress,path=$work/progress" -device virtserialport,chardev=progress,name=progress \
		</dev/null >&2 &
	qemu=$!
	wait "$qemu" || true
	qemu=''
}

progress() { tail -n 1 "$work/progress"; }

# report_unfinished adds a failed test to the results, with the end of the console.
report_unfinished() {
	local why="the guest stopped" at
	((SECONDS < deadline)) || why="the guest ran out of time after $TIMEOUT"
	at=$(progress)
	echo
	tail -n 40 "$console"
	echo "--- FAIL: $why, at ${at:-its start}"
	echo '{"Action":"fail","Package":"guest","Test":"Guest"}'
	echo '{"Action":"fail","Package":"guest"}'
}

kernel=$(cached_kernel "$KERNEL")
root=$(cached_root)
make_test_disk
cp --sparse=always "$root/root.img" "$work/"
go build -o "$work/" ./scripts/testreport

: >"$console"
: >"$work/progress"
mkfifo "$work/results"
"$work/testreport" <"$work/results" &
report=$!
exec 3>"$work/results"

echo "booting Linux $KERNEL for $(wc -l <"$work/disk/build/plan") tests; the console is in $console"
deadline=$((SECONDS + ${TIMEOUT%m} * 60))
boot ''
while [[ $(progress) =~ ^reboot\ (.*) ]]; do
	: >"$work/progress"
	boot "${BASH_REMATCH[1]}"
done
[[ $(progress) = "done" ]] || report_unfinished >&3
exec 3>&-
wait "$report" || {
	echo "the guest's console, with the journal after each failure, is in $console" >&2
	exit 1
}

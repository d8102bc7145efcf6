# shellcheck shell=bash
# Runs one guest. Its directory has root.img and tests.img, and gets the guest's two ports.
# test.sh sets kernel, deadline and TIMEOUT.
# shellcheck disable=SC2154

# boot DIR CONSOLE ARGUMENTS runs the guest until it powers off, panics or runs out of time.
# The kernel ends QEMU should this shell be killed.
boot() {
	local dir=$1 console=$2 disk=if=virtio,format=raw,cache=unsafe
	# These spare the emulator work, and change nothing that llfeed could notice.
	local cheap='mitigations=off cryptomgr.notests norandmaps init_on_alloc=0 transparent_hugepage=never'
	((SECONDS < deadline)) || return 0
	setpriv --pdeathsig TERM timeout --foreground --kill-after 5 $((deadline - SECONDS)) \
		setpriv --pdeathsig KILL qemu-system-x86_64 -accel tcg -cpu qemu64 -smp 1 -m 2048 \
		-nodefaults -nic none -display none -no-reboot -kernel "$kernel/vmlinuz" -initrd "$kernel/initrd" \
		-append "console=ttyS0 panic=-1 loglevel=5 systemd.show_status=1 $cheap $3" \
		-drive "$disk,file=$dir/root.img" \
		-drive "$disk,file=${kernel//,/,,}/modules.img,readonly=on" \
		-drive "$disk,file=$dir/tests.img" \
		-chardev "file,id=console,append=on,path=$console" -serial chardev:console \
		-device virtio-serial \
		-chardev "file,id=results,append=on,path=$dir/results" -device virtserialport,chardev=results,name=results \
		-chardev "file,id=progress,path=$dir/progress" -device virtserialport,chardev=progress,name=progress \
		</dev/null >&2 &
	wait $! || true
}

# report_unfinished CONSOLE AT prints the result of a failed test, and shows the end of the console.
report_unfinished() {
	local why="the guest stopped"
	((SECONDS < deadline)) || why="the guest ran out of time after $TIMEOUT"
	tail -n 40 "$1" >&2
	echo # The guest may have left half a line.
	cat <<-END
		{"Action":"run","Package":"$1","Test":"Guest"}
		{"Action":"output","Package":"$1","Test":"Guest","Output":"$why, at ${2:-its start}\n"}
		{"Action":"fail","Package":"$1","Test":"Guest"}
		{"Action":"fail","Package":"$1"}
	END
}

# copy_lines copies its input to a pipe that all guests share. It writes each line at once, and
# cuts it to a length that the kernel never mixes with other writes.
copy_lines() {
	local LC_ALL=C line
	while IFS= read -r line; do
		[[ -z $line ]] || printf '%s\n' "${line:0:4000}"
	done
}

# run_guest DIR CONSOLE boots the guest as often as its tests ask, and prints their results
# as go test -json would.
run_guest() {
	local dir=$1 console=$2 copier progress='reboot '
	: >"$console"
	mkfifo "$dir/results"
	copy_lines <"$dir/results" &
	copier=$!
	exec 3>"$dir/results"
	while [[ $progress = reboot\ * ]]; do
		: >"$dir/progress"
		boot "$dir" "$console" "${progress#reboot }"
		progress=$(tail -n 1 "$dir/progress")
	done
	[[ $progress = "done" ]] || report_unfinished "$console" "$progress" >&3
	exec 3>&-
	wait "$copier"
}

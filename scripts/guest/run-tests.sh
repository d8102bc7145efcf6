#!/usr/bin/env bash
# Runs in the guest at each boot. It installs the package, and then runs the tests that
# /llfeed/build/plan lists, each in a process of its own. machine.sh reads two ports:
#
#   results   what go test -json would print
#   progress  the name of each test as it starts, and at last "reboot ARGUMENTS" or "done"
set -euo pipefail
cd /llfeed/build
exec 3>/dev/virtio-ports/results 4>/dev/virtio-ports/progress

# What has to outlast a reboot. test/guest knows these names too.
#   finished  a line for each test that has ended
#   reboots   how many reboots the present test has had
#   reboot    made by a test that wants one more
#   arguments what that test adds to the kernel's command line
mkdir -p state
touch state/finished
: >state/arguments

if [[ ! -x /usr/bin/lfs ]]; then
	echo "Linux $(uname -r)"
	dpkg --force-unsafe-io -i llfeed.deb
	# test/harness runs what it finds in build/fast.
	mkdir -p fast/bin
	ln -s /usr/bin/{lfs,feedcat} fast/bin/
	ln -s /usr/lib/x86_64-linux-gnu fast/lib
	modprobe -a fuse loop
fi

# shellcheck disable=SC1091 # test.sh writes it.
. ./settings
export LLFEED_TEST_BUILT=1
# systemd set these for this unit. They would mislead the servers that tests start.
unset INVOCATION_ID JOURNAL_STREAM SYSTEMD_EXEC_PID

mapfile -t finished <state/finished
mapfile -t -s ${#finished[@]} plan <plan
for line in "${plan[@]}"; do
	read -r package test pattern <<<"$line"
	echo "running $package $test"
	echo "$package $test" >&4
	status=0
	env -C "/llfeed/$package" "$PWD/test2json" -t -p "$package $test" ./package.test -test.v=test2json \
		-test.run "$pattern" -test.timeout "$TEST_TIMEOUT" >state/output 2>&1 </dev/null 3>&- 4>&- || status=$?
	if [[ -e state/reboot ]]; then
		mv state/reboot state/reboots
		echo "reboot $(cat state/arguments)" >&4
		exit
	fi
	cat state/output >&3
	if ((status != 0)); then
		journalctl --no-pager --lines 200 --output short-monotonic
	fi
	rm -f state/reboots
	echo "$line" >>state/finished
done
echo "done" >&4

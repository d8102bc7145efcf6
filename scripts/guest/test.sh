#!/usr/bin/env bash
# test.sh DEB boots Debian guests, which install the package and share the chosen tests.
# The Makefile sets KERNEL, GUESTS, PKGS, RUN and TIMEOUT; docs/testing.md says what they do.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../lib.sh"
# shellcheck source=scripts/guest/cache.sh
. scripts/guest/cache.sh
# shellcheck source=scripts/guest/plan.sh
. scripts/guest/plan.sh
# shellcheck source=scripts/guest/machine.sh
. scripts/guest/machine.sh
shopt -s inherit_errexit
PATH=$PATH:/usr/sbin:/sbin

deb=$1
[[ $GUESTS =~ ^[1-9][0-9]*$ ]] || die "GUESTS is $GUESTS, but must be a number from 1"
[[ $TIMEOUT =~ ^[0-9]+m$ ]] || die "TIMEOUT is $TIMEOUT, but must be a number of minutes, such as 20m"
[[ $(go env GOARCH) = amd64 ]] || die "the guest is an amd64 machine, and runs programs that are built here"

work=$(mktemp -d build/guest/run.XXXXXX)
guests=()
clean_up() {
	exec 4>&- # The report waits for the end of its input.
	kill "${guests[@]}" 2>/dev/null || true
	wait
	rm -rf "$work"
}
trap clean_up EXIT
trap 'exit 130' INT
trap 'exit 143' TERM HUP

# fill_test_disk gathers what a guest sees at /llfeed: as much of a checkout as tests need.
fill_test_disk() {
	local disk=$work/disk
	mkdir -p "$disk"/{build/.tools/bin,scripts}
	plan "$disk" | awk '!seen[$0]++' >"$work/plan"
	[[ -s $work/plan ]] || die "no test matches RUN=$RUN"
	cp -r go.mod docs "$disk/"
	cp -r scripts/guest "$disk/scripts/"
	cp "$deb" "$disk/build/llfeed.deb"
	cp "$tools/bin/nats-server" "$disk/build/.tools/bin/"
	go build -o "$disk/build/" cmd/test2json
	tar -cf "$disk/build/source.tar" -C "$(go env GOROOT)/src" --owner 0 --group 0 --mode u+w encoding go net text
	secilc -o "$disk/build/policy" -f "$work/file_contexts" test/guest/testdata/policy.cil
	printf 'export CI=%q\nTEST_TIMEOUT=10m\n' "${CI:-}" >"$disk/build/settings"
	chmod -R a+rX "$disk"
}

# make_guest NUMBER makes the disks of one guest, which takes every GUESTSth test.
make_guest() {
	mkdir "$work/$1"
	sed -n "$1~${GUESTS}p" "$work/plan" >"$work/disk/build/plan"
	mkfs.ext4 -q -d "$work/disk" "$work/$1/tests.img" 2G >/dev/null
	cp --sparse=always "$root/root.img" "$work/$1/"
}

kernel=$(cached_kernel "$KERNEL")
root=$(cached_root)
fill_test_disk

tests=$(wc -l <"$work/plan")
((GUESTS <= tests)) || GUESTS=$tests
echo "booting Linux $KERNEL for $tests tests"
echo "the consoles, with the journal after each failure, are in build/guest/console-$KERNEL-*.log"
mkfifo "$work/results"
scripts/report-tests.sh <"$work/results" &
report=$!
exec 4>"$work/results"
deadline=$((SECONDS + ${TIMEOUT%m} * 60))
for number in $(seq "$GUESTS"); do
	make_guest "$number"
	run_guest "$work/$number" "build/guest/console-$KERNEL-$number.log" >&4 4>&- &
	guests+=($!)
done
exec 4>&-
status=0
for process in "${guests[@]}" "$report"; do
	wait "$process" || status=1
done
guests=()
((status == 0))

# shellcheck shell=bash
# Chooses the tests for a run in the guest, and builds them.

# chosen_tests prints a package and a pattern on each line. PKGS stands in for
# tests.txt, so that any test can be tried in the guest.
chosen_tests() {
	local package pattern oldest
	if [[ $PKGS ]]; then
		# shellcheck disable=SC2086 # It is a list.
		go list -tags guest -f '{{if or .TestGoFiles .XTestGoFiles}}{{.Dir}}{{end}}' $PKGS | while read -r package; do
			[[ -z $package ]] || echo "${package#"$PWD"/} .*"
		done
		return
	fi
	while read -r package pattern oldest; do
		if [[ $package && $package != \#* ]] && printf '%s\n' "$oldest" "$KERNEL" | sort -V -C; then
			echo "$package $pattern"
		fi
	done <scripts/guest/tests.txt
}

# build_package PACKAGE DISK puts a package's test program and test data on the disk.
build_package() {
	[[ ! -d $2/$1 ]] || return 0
	mkdir -p "$2/$1"
	go test -c -trimpath -tags guest -ldflags '-s -w' -o "$2/$1/package.test" "./$1"
	[[ ! -d $1/testdata ]] || cp -r "$1/testdata" "$2/$1/"
}

# plan DISK prints a line for each test to run: its package, its name, and a pattern
# for -test.run. As for go test, what follows a slash in a pattern chooses subtests.
plan() {
	local disk=$1 chosen package pattern tests test subtests
	chosen=$(chosen_tests)
	while read -r package pattern; do
		build_package "$package" "$disk" >&2
		tests=$("$disk/$package/package.test" -test.list "^(${pattern%%/*})\$" | grep ^Test) ||
			die "$package has no test $pattern"
		[[ $RUN != */* ]] || pattern=$RUN
		subtests=${pattern#"${pattern%%/*}"}
		for test in $tests; do
			if [[ -z ${RUN%%/*} || $test =~ ${RUN%%/*} ]]; then
				echo "$package $test ^$test\$$subtests"
			fi
		done
	done <<<"$chosen"
}

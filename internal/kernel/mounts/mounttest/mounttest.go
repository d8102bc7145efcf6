// Package mounttest supports the tests of packages that mount something. A
// process must not use a mount that it serves, so such tests run their own
// binary again for the other side.
package mounttest

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Patience bounds every wait. It catches hangs, and is no measure of speed.
const Patience = 30 * time.Second

// Skip skips the test. Under CI, where everything must run unless -short is given, it fails it.
func Skip(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") != "" && !testing.Short() {
		t.Fatal("CI allows no skips: " + reason)
	}
	t.Skip(reason)
}

// SkipIfShort skips the test under -short, which leaves out all that needs root or a build.
func SkipIfShort(t testing.TB, needs string) {
	t.Helper()
	if testing.Short() {
		t.Skipf("needs %s, which -short leaves out", needs)
	}
}

// NeedRoot skips the test unless it runs as root, and without -short.
func NeedRoot(t testing.TB) {
	t.Helper()
	SkipIfShort(t, "root")
	if os.Geteuid() != 0 {
		Skip(t, "needs root; run make test")
	}
}

// Scratch returns the root of a new, private tmpfs that every user may search.
// At the end it is detached, with all that is mounted on it.
func Scratch(t testing.TB) string {
	t.Helper()
	NeedRoot(t)
	if _, err := os.Stat("/dev/fuse"); err != nil {
		Skip(t, "needs /dev/fuse")
	}
	dir, err := os.MkdirTemp("", scratchPrefix)
	Check(t, err)
	t.Cleanup(func() { Check(t, os.Remove(dir)) })
	root, err := filepath.EvalSymlinks(dir)
	Check(t, err)
	Check(t, unix.Mount("scratch", root, "tmpfs", 0, "mode=0755"))
	t.Cleanup(func() { Check(t, unix.Unmount(root, unix.MNT_DETACH)) })
	Check(t, unix.Mount("", root, "", unix.MS_PRIVATE, ""))
	return root
}

// Mkdir makes a directory, with its parents, and returns its path.
func Mkdir(t testing.TB, elements ...string) string {
	t.Helper()
	dir := filepath.Join(elements...)
	Check(t, os.MkdirAll(dir, 0o755))
	return dir
}

// Check ends the test if err is not nil.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Equal fails the test unless got is want.
func Equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// WantErrno fails the test unless err matches the errno.
func WantErrno(t testing.TB, what string, err error, want syscall.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got error %v, want %v", what, err, want)
	}
}

// WaitFor polls until the condition holds, and ends the test if it never does.
func WaitFor(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !condition(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// Go runs f in the background. The function that it returns waits for the result.
func Go[T any](t testing.TB, f func() T) func() T {
	result := make(chan T, 1)
	go func() { result <- f() }()
	return func() (value T) {
		t.Helper()
		select {
		case value = <-result:
		case <-time.After(Patience):
			t.Fatal("gave up waiting for a call to return")
		}
		return value
	}
}

package harness

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
)

// Patience bounds every wait. It catches hangs, and is no measure of speed.
const Patience = 60 * time.Second

// Skip skips the test. Under CI, where everything must run unless -short is given, it fails it.
func Skip(t testing.TB, format string, args ...any) {
	t.Helper()
	mounttest.Skip(t, fmt.Sprintf(format, args...))
}

// NeedRoot skips the test unless it runs as root, and without -short.
func NeedRoot(t testing.TB) {
	t.Helper()
	mounttest.NeedRoot(t)
}

// NeedBuild skips the test under -short. It is for tests that run make or the go command,
// or what those have built.
func NeedBuild(t testing.TB) {
	t.Helper()
	mounttest.SkipIfShort(t, "a build")
}

// NeedFUSE skips the test unless it can mount a volume.
func NeedFUSE(t testing.TB) {
	t.Helper()
	NeedRoot(t)
	if _, err := os.Stat("/dev/fuse"); err != nil {
		Skip(t, "needs FUSE: %v", err)
	}
}

// NeedTools skips the test unless the commands are installed.
func NeedTools(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			Skip(t, "needs %s; see scripts/packages.txt", name)
		}
	}
}

// Check ends the test if err is not nil.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// WantErrno fails the test unless err matches the errno; 0 stands for success.
func WantErrno(t testing.TB, what string, err error, want syscall.Errno) {
	t.Helper()
	if want == 0 && err != nil {
		t.Errorf("%s: %v", what, err)
	} else if want != 0 && !errors.Is(err, want) {
		t.Errorf("%s: got error %v, want %v", what, err, want)
	}
}

// WaitFor polls until the condition holds, and ends the test if it never does.
func WaitFor(t testing.TB, what string, condition func() bool) {
	t.Helper()
	if !poll(condition) {
		t.Fatalf("gave up waiting for %s", what)
	}
}

func poll(condition func() bool) bool {
	deadline := time.Now().Add(Patience)
	for pause := time.Millisecond; !condition(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(pause)
	}
	return true
}

// Receive waits for a value, and ends the test if none comes.
func Receive[T any](t testing.TB, what string, c <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-c:
	case <-time.After(Patience):
		t.Fatalf("gave up waiting for %s", what)
	}
	return value
}

// Go runs f in the background and delivers its result.
func Go[T any](f func() T) <-chan T {
	c := make(chan T, 1)
	go func() { c <- f() }()
	return c
}

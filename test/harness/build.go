package harness

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

var checkout = sync.OnceValues(func() (string, error) {
	dir, err := os.Getwd()
	for ; err == nil && dir != "/"; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir, nil
		}
	}
	return "", fmt.Errorf("no go.mod above the working directory")
})

var build = sync.OnceValue(func() error {
	top, err := checkout()
	if err != nil || os.Getenv("LLFEED_TEST_BUILT") != "" {
		return err
	}
	// Packages are tested side by side, and would overwrite each other's output.
	lock, err := os.Open(filepath.Join(top, "Makefile"))
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return err
	}
	if out, err := exec.Command("make", "-C", top, "test-build").CombinedOutput(); err != nil {
		return fmt.Errorf("make test-build: %w\n%s", err, out)
	}
	return nil
})

// Checkout returns the top of the source tree.
func Checkout(t testing.TB) string {
	t.Helper()
	top, err := checkout()
	Check(t, err)
	return top
}

// Built returns the path of a product of `make test-build`, such as "bin/lfs" or "lib".
// The programs have the race detector if the test has.
func Built(t testing.TB, name string) string {
	t.Helper()
	Check(t, build())
	return filepath.Join(Checkout(t), "build", buildDir, name)
}

// Broker returns the NATS server, which is built with the programs.
func Broker(t testing.TB) string {
	t.Helper()
	Built(t, "bin")
	return filepath.Join(Checkout(t), "build/.tools/bin/nats-server")
}

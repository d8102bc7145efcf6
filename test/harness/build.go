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

// made has the outcome of each target of the Makefile that this process has asked for.
var made = struct {
	mu     sync.Mutex // It guards errors, and is held while make runs.
	errors map[string]error
}{errors: map[string]error{}}

// makeOnce makes a target of the Makefile, unless this process has done so.
func makeOnce(t testing.TB, target string) {
	t.Helper()
	made.mu.Lock()
	defer made.mu.Unlock()
	if _, tried := made.errors[target]; !tried {
		made.errors[target] = runMake(Checkout(t), target)
	}
	Check(t, made.errors[target])
}

func runMake(top, target string) error {
	// Packages are tested side by side, and would overwrite each other's output.
	lock, err := os.Open(filepath.Join(top, "Makefile"))
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return err
	}
	if out, err := exec.Command("make", "-C", top, target).CombinedOutput(); err != nil {
		return fmt.Errorf("make %s: %w\n%s", target, err, out)
	}
	return nil
}

// Checkout returns the top of the source tree.
func Checkout(t testing.TB) string {
	t.Helper()
	top, err := checkout()
	Check(t, err)
	return top
}

// Built returns the path of a product of `make test-build`, such as "bin/lfs" or "lib". The
// programs check the lock order, and have the race detector if the test has. A benchmark
// gets those of `make bench-build` instead, which have neither.
func Built(t testing.TB, name string) string {
	t.Helper()
	NeedBuild(t)
	if isBenchmark(t) {
		makeOnce(t, "bench-build")
		return filepath.Join(Checkout(t), "build/bench", name)
	}
	if os.Getenv("LLFEED_TEST_BUILT") == "" {
		makeOnce(t, "test-build")
	}
	if hasRaceDetector {
		return filepath.Join(Checkout(t), "build/test", name)
	}
	return filepath.Join(Checkout(t), "build/fast", name)
}

func isBenchmark(t testing.TB) bool {
	_, ok := t.(*testing.B)
	return ok
}

// Broker returns the path of the NATS server.
func Broker(t testing.TB) string {
	t.Helper()
	NeedBuild(t)
	if os.Getenv("LLFEED_TEST_BUILT") == "" {
		makeOnce(t, "broker")
	}
	return filepath.Join(Checkout(t), "build/.tools/bin/nats-server")
}

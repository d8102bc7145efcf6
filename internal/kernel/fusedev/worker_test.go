package fusedev

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	mt "github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
)

// statThroughSignals outlasts the signals that the Go runtime sends itself.
func statThroughSignals(path string) error {
	for {
		if err := stat(path); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// openAndClose leaves RELEASEs in the kernel's queue.
func openAndClose(t *testing.T, dir string, count int) {
	t.Helper()
	fds := make([]int, count)
	for i := range fds {
		var err error
		fds[i], err = unix.Open(dir+"/file", unix.O_RDONLY|unix.O_CLOEXEC, 0)
		mt.Check(t, err)
	}
	for _, fd := range fds {
		mt.Check(t, unix.Close(fd))
	}
}

// keepBusy sends requests from several threads until the end of the test.
func keepBusy(t *testing.T, dir string) {
	var stop atomic.Bool
	var clients sync.WaitGroup
	for range 4 {
		clients.Go(func() {
			for !stop.Load() {
				if err := unix.Statfs(dir, new(unix.Statfs_t)); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	t.Cleanup(func() {
		stop.Store(true)
		clients.Wait()
	})
}

func threads(t *testing.T, pid int) []string {
	t.Helper()
	statuses, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid))
	mt.Check(t, err)
	return statuses
}

func TestAnswersWhileHandlersBlock(t *testing.T) {
	dir, server := start(t, DefaultSpin)
	const count = 100
	var results []func() error
	for i := range count {
		results = append(results, mt.Go(t, func() error { return statThroughSignals(dir + "/block" + strconv.Itoa(i)) }))
	}
	server.Await("blocked", strconv.Itoa(count))
	mt.Check(t, stat(dir+"/file"))

	server.Ask("unblock")
	for _, result := range results {
		mt.WantErrno(t, "a blocked request", result(), unix.ENOENT)
	}
	server.Await("few-goroutines", "true") // The spare workers end.
}

// Signals come without pause, so INTERRUPTs arrive at every stage of a request.
func TestInterrupt(t *testing.T) {
	dir, server := start(t, DefaultSpin)
	var tid atomic.Int64
	var finished atomic.Bool
	result := mt.Go(t, func() error {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer finished.Store(true)
		tid.Store(int64(unix.Gettid()))
		for range 200 {
			if err := stat(dir + "/block"); !errors.Is(err, unix.EINTR) {
				return fmt.Errorf("stat was not interrupted: %w", err)
			}
		}
		return nil
	})
	for deadline := time.Now().Add(mt.Patience); !finished.Load() && time.Now().Before(deadline); runtime.Gosched() {
		_ = unix.Tgkill(os.Getpid(), int(tid.Load()), unix.SIGURG)
	}
	mt.Check(t, result())
	mt.Equal(t, "handlers still blocked", server.Ask("blocked"), "0")
}

func TestReleasePrecedesLaterRequests(t *testing.T) {
	dir, _ := start(t, DefaultSpin)
	keepBusy(t, dir)
	for range 20 {
		openAndClose(t, dir, 2)
		mt.WantErrno(t, "a lookup after close", stat(dir+"/all-closed"), unix.ENOENT)
	}
}

func TestBarrier(t *testing.T) {
	dir, server := start(t, 0)
	mt.Equal(t, "open files when idle", server.Ask("barrier"), "0")
	keepBusy(t, dir)
	for range 5 {
		openAndClose(t, dir, 20) // more than go-fuse's default max_background
		mt.Equal(t, "open files", server.Ask("barrier"), "0")
		mt.WantErrno(t, "a barrier in a handler", stat(dir+"/barrier"), unix.ENOENT)
	}
}

func TestIdleServerSleeps(t *testing.T) {
	dir, server := start(t, DefaultSpin)
	mt.Check(t, stat(dir+"/file"))
	// A spinning thread shows as running, and a timer as context switches.
	activity := func() (lines string) {
		for _, path := range threads(t, server.PID) {
			status, _ := os.ReadFile(path)
			for line := range strings.Lines(string(status)) {
				if strings.Contains(line, "ctxt_switches") || strings.HasPrefix(line, "State:") {
					lines += line
				}
			}
		}
		return lines
	}
	mt.WaitFor(t, "a quiet spell", func() bool {
		before := activity()
		time.Sleep(200 * time.Millisecond)
		return activity() == before && !strings.Contains(before, "running")
	})
}

func BenchmarkRoundTrip(b *testing.B) {
	for _, spin := range []time.Duration{0, DefaultSpin} {
		b.Run("spin="+spin.String(), func(b *testing.B) {
			dir, _ := start(b, spin)
			var st unix.Statfs_t
			for b.Loop() {
				if err := unix.Statfs(dir, &st); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

package replicas

import (
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/control"
	"github.com/llfeed/llfeed/internal/replica"
	"github.com/llfeed/llfeed/internal/volume"
	"github.com/llfeed/llfeed/test/harness"
)

// clock is the time by which servers reckon leases. It moves only when a test says so.
type clock struct {
	t    testing.TB
	file string
	now  *atomic.Int64
}

func mapClock(path string) (*atomic.Int64, error) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	mapping, err := unix.Mmap(int(file.Fd()), 0, 8, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	return (*atomic.Int64)(unsafe.Pointer(unsafe.SliceData(mapping))), err
}

func newClock(t testing.TB) *clock {
	c := &clock{t: t, file: filepath.Join(harness.Scratch(t), "clock")}
	err := os.WriteFile(c.file, make([]byte, 8), 0o600)
	if err == nil {
		c.now, err = mapClock(c.file)
	}
	harness.Check(t, err)
	return c
}

func (c *clock) advance(d time.Duration) { c.now.Add(int64(d)) }

// options makes a volume's server go by the clock, which it reads as being so far ahead.
func (c *clock) options(ahead time.Duration, opts harness.Options) harness.Options {
	opts.Wrapper = harness.RoleCommand(c.t, "serve", c.file, ahead.String())
	return opts
}

// serveWithClock stands in for lfs mount, whose command line follows its own two arguments.
func serveWithClock(args []string) error {
	now, err := mapClock(args[0])
	if err != nil {
		return err
	}
	ahead, err := time.ParseDuration(args[1])
	cfg := volume.Config{
		Mode: volume.ModeMount, Dir: args[4], RuntimeDir: os.Getenv("LFS_RUNTIME_DIR"), Audit: slices.Contains(args, "--audit-refusals"),
		Clock: func() time.Duration { return time.Duration(now.Load()) + ahead },
	}
	if i := slices.Index(args, "--listen"); i >= 0 {
		cfg.Listen = args[i+1]
	}
	if i := slices.Index(args, "--join"); i >= 0 && err == nil {
		cfg.Join, err = replica.ReadToken(args[i+1])
	}
	if err != nil {
		return err
	}
	volume, err := control.Start(cfg)
	if err != nil {
		return err
	}
	return volume.Wait()
}

package crash

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// collisions are the errors of workers that fight over a few names, on any disk.
var collisions = []syscall.Errno{
	unix.ENOENT, unix.EEXIST, unix.EISDIR, unix.ENOTDIR, unix.ENOTEMPTY, unix.EINVAL, unix.EPERM, unix.ELOOP, unix.ENODATA,
}

// stress makes every kind of change to a few names in some directories, as fsstress does.
type stress struct {
	dirs               []string
	succeeded, refused atomic.Int64
}

// run has each worker try this many operations, and fails at any error but a collision or ENOSPC.
func (s *stress) run(t *testing.T, seed uint64, operations int) {
	t.Helper()
	harness.Together(t, workers, func(worker int) error {
		random := rand.New(rand.NewPCG(seed, uint64(worker)))
		for range operations {
			what, err := s.operate(random)
			errno, _ := errors.AsType[syscall.Errno](err)
			switch {
			case err == nil:
				s.succeeded.Add(1)
			case errno == unix.ENOSPC:
				s.refused.Add(1)
			case !slices.Contains(collisions, errno):
				return fmt.Errorf("seed %d: %s: %w", seed, what, errno)
			}
		}
		return nil
	})
}

func (s *stress) operate(random *rand.Rand) (what string, err error) {
	pick := func() string { return fmt.Sprint(s.dirs[random.IntN(len(s.dirs))], "n", random.IntN(8)) }
	name := pick()
	other := pick()
	offset := random.Int64N(256 << 10)
	length := 1 + random.Int64N(64<<10)
	operations := []struct {
		what string
		do   func() error
	}{
		{"create", func() error { return withFile(name, unix.O_CREAT, func(int) error { return nil }) }},
		{"write", func() error { return writeRange(name, offset, length, false) }},
		{"write and sync", func() error { return writeRange(name, offset, length, true) }},
		{"read", func() error { return withFile(name, 0, readBlock) }},
		{"allocate", func() error {
			return withFile(name, 0, func(fd int) error { return unix.Fallocate(fd, 0, offset, length) })
		}},
		{"truncate", func() error { return unix.Truncate(name, offset) }},
		{"mkdir", func() error { return unix.Mkdir(name, 0o755) }},
		{"symlink", func() error { return unix.Symlink("nowhere/at/all", name) }},
		{"link", func() error { return unix.Link(name, other) }},
		{"rename", func() error { return unix.Rename(name, other) }},
		{"exchange", func() error { return unix.Renameat2(unix.AT_FDCWD, name, unix.AT_FDCWD, other, unix.RENAME_EXCHANGE) }},
		{"chmod", func() error { return unix.Chmod(name, 0o700) }},
		{"setxattr", func() error { return unix.Lsetxattr(name, "user.stress", make([]byte, length%2000), 0) }},
		{"removexattr", func() error { return unix.Lremovexattr(name, "user.stress") }},
		{"remove", func() error { return os.Remove(name) }},
	}
	chosen := operations[random.IntN(len(operations))]
	return chosen.what, chosen.do()
}

func withFile(path string, flags int, use func(fd int) error) error {
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC|flags, 0o644)
	if err != nil {
		return err
	}
	return errors.Join(use(fd), unix.Close(fd))
}

func readBlock(fd int) error {
	_, err := unix.Read(fd, make([]byte, 4096))
	return err
}

func writeRange(path string, offset, length int64, sync bool) error {
	return withFile(path, unix.O_CREAT, func(fd int) error {
		if _, err := unix.Pwrite(fd, make([]byte, length), offset); err != nil || !sync {
			return err
		}
		return unix.Fsync(fd)
	})
}

func TestMixedWorkOnAFullDisk(t *testing.T) {
	for _, kind := range []string{harness.Ext4, harness.XFS, harness.Btrfs} {
		for _, undo := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s,undo=%v", kind, undo), func(t *testing.T) { mixedWorkOnAFullDisk(t, kind, undo) })
		}
	}
}

func mixedWorkOnAFullDisk(t *testing.T, kind string, undo bool) {
	v := harness.Start(t, harness.Options{FS: newSmallDisk(t, kind), Flags: smallReserve})
	feed := v.NewFeed(format.Global, "--abort-size", "0")
	// Short paths leave the disk to refuse operations, and long ones soon make the log do so.
	v.Mkdir("a", "b")
	work := &stress{dirs: []string{v.Path("a") + "/", v.Path("b") + "/", v.Path(bulkyDir(v, "top")) + "/"}}
	doomed := harness.Numbered("doomed", 10)
	v.Touch(doomed...)
	v.Write("ballast", strings.Repeat("x", 1<<20))
	if undo {
		v.Lfs("undo", "on", format.Global).OK()
	}
	work.run(t, 1, 60)

	stop := retryWrites(t, v.Path("filler"))
	work.run(t, 2, 120)
	stop()
	v.Remove("ballast") // Now the workers and the log compete for a little room.
	work.run(t, 3, 250)
	t.Logf("%d operations succeeded, and %d found no room", work.succeeded.Load(), work.refused.Load())
	harness.Equal(t, "some operations found no room", work.refused.Load() > 0, true)
	harness.Equal(t, "the log has failed", hasProblem(v, "has failed"), false)

	v.Remove(doomed...)
	v.Remove("filler")
	awaitRecovery(t, v)
	work.refused.Store(0)
	work.run(t, 4, 30)
	harness.Equal(t, "operations that found no room afterwards", work.refused.Load(), 0)

	entries := v.Drain(feed)
	harness.WantSeqs(t, entries, 1, format.Seq(len(entries)))
	harness.WantLines(t, "gaps", gapReasons(entries), nil)
	v.WantReplay(entries)
	harness.Equal(t, "starts in the log", strings.Count(v.ServerLog(), "msg=started"), 1)
}

package feeds

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestReadsAcknowledgeThePreviousRead(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "create")
		size := fill(t, v, feed, 9)
		f := v.OpenFeedFile(feed, 0)
		harness.WantSeqs(t, f.Read(5*size+size/2), 1, 5)
		harness.Equal(t, "acknowledged after one read", v.FeedInfo(feed).AckedSeq, 0)
		harness.WantSeqs(t, f.Read(2*size), 6, 7)
		harness.Equal(t, "acknowledged after two", v.FeedInfo(feed).AckedSeq, 5)
		f.Close()
		harness.WantSeqs(t, v.Peek(feed), 8, 9)

		v.OpenFeedFile(feed, 0).Close()
		harness.WantSeqs(t, v.Peek(feed), 8, 9)
	})
}

func TestBufferTooSmallLosesNothing(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "create")
		size := fill(t, v, feed, 2)
		f := v.OpenFeedFile(feed, 0)
		for _, small := range []int{1, size - 1} {
			harness.WantErrno(t, fmt.Sprint("a read of ", small), f.TryRead(small).Err, unix.EINVAL)
		}
		harness.WantSeqs(t, f.Read(size), 1, 1)
		harness.WantErrno(t, "a later short read", f.TryRead(8).Err, unix.EINVAL)
		f.Close()
		harness.WantSeqs(t, v.Peek(feed), 2, 2)
	})
}

// The kernel splits a large read into requests, which must not acknowledge each other.
func TestOneLargeReadAcknowledgesNothing(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "link")
		// A request is split only after a full reply, so entries get a size that divides any.
		const size, count = 4096, 600
		v.Symlink("x", "probe")
		probe := v.Drain(feed)[0]
		for len(probe.Append(nil)) < size {
			probe.Target += "x"
		}
		for i := range count {
			v.Symlink(probe.Target, fmt.Sprintf("%05d", i))
		}
		harness.Equal(t, "entry size", len(v.Peek(feed)[0].Append(nil)), size)

		f := v.OpenFeedFile(feed, 0)
		for last := format.Seq(1); last <= count; {
			entries := f.Read(8 << 20)
			harness.Equal(t, "acknowledged", v.FeedInfo(feed).AckedSeq, last)
			harness.WantSeqs(t, entries, last+1, last+format.Seq(len(entries)))
			last += format.Seq(len(entries))
		}
	})
}

func TestReadBlocksUntilAnEntryComes(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "create")
		f := v.OpenFeedFile(feed, 0)
		for i, name := range []string{"a", "b"} {
			blocked := f.Block()
			harness.WaitFor(t, "the blocked read to acknowledge", func() bool { return v.FeedInfo(feed).AckedSeq == format.Seq(i) })
			v.Touch(name)
			r := harness.Receive(t, "the read", blocked)
			harness.Check(t, r.Err)
			harness.WantLines(t, "entries", v.Briefs(r.Entries), []string{"create " + name})
		}
	})
}

func TestNonblockingRead(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "create")
		f := v.OpenFeedFile(feed, unix.O_NONBLOCK)
		harness.WantErrno(t, "with O_NONBLOCK", f.TryRead(format.MaxEntrySize).Err, unix.EAGAIN)
		v.Touch("a")
		harness.WaitFor(t, "the entry", func() bool { return len(f.TryRead(format.MaxEntrySize).Entries) == 1 })
		f.Close()

		f = v.OpenFeedFile(feed, 0)
		harness.Check(t, unix.SetNonblock(f.FD, true))
		harness.WantErrno(t, "after fcntl", f.TryRead(format.MaxEntrySize).Err, unix.EAGAIN)
	})
}

// A waiter reports whether a descriptor became readable within the timeout.
type waiter func(timeout time.Duration) (ready int, err error)

var waiters = map[string]func(t *testing.T, fd int) waiter{
	"poll": func(_ *testing.T, fd int) waiter {
		return func(timeout time.Duration) (int, error) {
			return unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, int(timeout.Milliseconds()))
		}
	},
	"select": func(_ *testing.T, fd int) waiter {
		return func(timeout time.Duration) (int, error) {
			var set unix.FdSet
			set.Set(fd)
			limit := unix.NsecToTimeval(int64(timeout))
			return unix.Select(fd+1, &set, nil, nil, &limit)
		}
	},
	"epoll": func(t *testing.T, fd int) waiter {
		epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
		harness.Check(t, err)
		t.Cleanup(func() { unix.Close(epoll) })
		harness.Check(t, unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN}))
		return func(timeout time.Duration) (int, error) {
			return unix.EpollWait(epoll, make([]unix.EpollEvent, 1), int(timeout.Milliseconds()))
		}
	},
}

func (w waiter) readable(timeout time.Duration) bool {
	for {
		if n, err := w(timeout); !errors.Is(err, unix.EINTR) {
			return n == 1
		}
	}
}

func TestWaitingForTheFeedFile(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		for name, newWaiter := range waiters {
			t.Run(name, func(t *testing.T) {
				v, feed := startWithFeed(t, mode, "create")
				f := v.OpenFeedFile(feed, unix.O_NONBLOCK)
				w := newWaiter(t, f.FD)
				wakes := func(cause func()) {
					t.Helper()
					harness.Equal(t, "readable while empty", w.readable(0), false)
					// Its own timeout is longer than ours, since a last look would hide a missed wake-up.
					woken := harness.Go(func() bool { return w.readable(2 * harness.Patience) })
					v.FeedInfo(feed) // A round trip, in which the waiter usually falls asleep.
					cause()
					harness.Equal(t, "readable", harness.Receive(t, "the wake-up", woken), true)
				}
				for _, name := range harness.Numbered("f", 20) {
					wakes(func() { v.Touch(name) })
					harness.WantLines(t, "entries", v.Briefs(f.Read(format.MaxEntrySize)), []string{"create " + name})
				}
				wakes(func() { v.Lfs("feed", "destroy", feed).OK() })
				harness.Equal(t, "read after the destroy", f.TryRead(format.MaxEntrySize).Err, io.EOF)
			})
		}
	})
}

func TestSignalInterruptsARead(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "create")
		f, thread := v.OpenFeedFile(feed, 0), make(chan int)
		result := harness.Go(func() error {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			thread <- unix.Gettid()
			_, err := unix.Read(f.FD, make([]byte, format.MaxEntrySize))
			return err
		})
		tid := <-thread
		harness.WaitFor(t, "the read to end", func() bool {
			harness.Check(t, unix.Tgkill(os.Getpid(), tid, unix.SIGURG))
			return len(result) > 0
		})
		harness.WantErrno(t, "the read", <-result, unix.EINTR)
		v.Touch("a")
		harness.WantSeqs(t, f.Read(format.MaxEntrySize), 1, 1)
	})
}

func TestBlockedReaderCanBeKilled(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "create")
		dd := harness.Spawn(t, v.Command("dd", "bs=64k", "if="+v.FeedPath(feed)))
		v.Touch("a")
		harness.WaitFor(t, "the second read", func() bool { return v.FeedInfo(feed).AckedSeq == 1 })
		dd.Signal(unix.SIGKILL)
		dd.Wait()
		v.Touch("b")
		v.Expect(feed, "create b")
	})
}

// readAndExit reads twice, with a buffer of the given size, and never closes.
func readAndExit(args []string) error {
	size, err := strconv.Atoi(args[1])
	if err != nil {
		return err
	}
	f := new(harness.FeedFile)
	if f.FD, err = unix.Open(args[0], unix.O_RDONLY, 0); err != nil {
		return err
	}
	if err := errors.Join(f.TryRead(size).Err, f.TryRead(size).Err); err != nil {
		return err
	}
	// The child inherits the descriptor, and its close is not the reader's.
	return exec.Command("bash", "-c", fmt.Sprintf("exec %d<&-", f.FD)).Run()
}

func readAndHang(args []string) error {
	if err := readAndExit(args); err != nil {
		return err
	}
	fmt.Println("read")
	time.Sleep(harness.Patience)
	return errors.New("not killed")
}

func TestReaderThatDiesGetsItsLastReadAgain(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "create")
		twoEntries := fmt.Sprint(2 * fill(t, v, feed, 8))
		v.Child(harness.Root, "read-and-exit", v.FeedPath(feed), twoEntries).Wait().OK()
		harness.WantSeqs(t, v.Peek(feed), 3, 8)

		reader := v.Child(harness.Root, "read-and-hang", v.FeedPath(feed), twoEntries)
		reader.WaitForOutput("read")
		reader.Signal(unix.SIGKILL)
		reader.Wait()
		harness.WantSeqs(t, v.Peek(feed), 5, 8)
	})
}

func TestFeedDirectoryIsReadOnlyAndOutOfTheWay(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "create")
		fill(t, v, feed, 3)
		for _, script := range []string{": >.lustre/feed/$1", ": >.lustre/feed/new", "rm .lustre/feed/$1", "mkdir .lustre/feed/d"} {
			if r := v.Shell(harness.Root, script, feed); r.Code == 0 {
				t.Errorf("want a failure from %v", r)
			}
		}
		v.Shell(harness.Root, "tar cf - . | wc -c; grep -rq absent . || true").OK()
		harness.WantSeqs(t, v.Peek(feed), 1, 3)
	})
}

package feedfs

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	mt "github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
)

func TestEachReadAcknowledgesTheLast(t *testing.T) {
	f := start(t, 5)
	fd, _ := f.open(unix.O_NONBLOCK)
	mt.Equal(t, "read", read(fd, 2*entrySize+100), "1-2")
	f.wantState(0, true)
	mt.Equal(t, "a small buffer", read(fd, entrySize-1), "EINVAL")
	f.wantState(2, true)
	mt.Equal(t, "an exact fit", read(fd, entrySize), "3-3")
	mt.Equal(t, "the read after an exact fit", read(fd, 4096), "4-5")
	mt.Equal(t, "an empty feed", read(fd, 4096), "EAGAIN")
	f.wantState(5, true)
	_, err := unix.Seek(fd, 0, 0)
	mt.WantErrno(t, "seek", err, unix.ESPIPE)
	f.Ask("break")
	mt.Equal(t, "a damaged log", read(fd, 4096), "EBADMSG")
}

func TestOneReadAcknowledgesNoneOfItsOwn(t *testing.T) {
	// The kernel puts 256 pages, or parts of pages, in a request.
	for name, shape := range map[string]struct{ vectors, size, want int }{
		"large":                    {1, 4 << 20, maxReply},
		"scattered":                {1024, entrySize, 256 * entrySize},
		"a request of one entry":   {1024, 1, entrySize},
		"a request of two entries": {1024, 2, 2 * entrySize},
	} {
		t.Run(name, func(t *testing.T) {
			f := start(t, 100000)
			fd, _ := f.open(0)
			vectors := make([][]byte, shape.vectors)
			for i := range vectors {
				vectors[i] = make([]byte, shape.size)
			}
			for round := range 2 {
				n, err := unix.Readv(fd, vectors)
				mt.Check(t, err)
				mt.Equal(t, "bytes", n, shape.want)
				f.wantState(round*shape.want/entrySize, true)
			}
		})
	}
}

func TestBlockedRead(t *testing.T) {
	for event, want := range map[string]string{"add 2": "2-3", "destroy": "EOF", "close": "ESHUTDOWN", "kill": "ECONNABORTED"} {
		t.Run(event, func(t *testing.T) {
			f := start(t, 1)
			fd, _ := f.open(0)
			mt.Equal(t, "read", read(fd, 4096), "1-1")
			result := mt.Go(t, func() string { return read(fd, 4096) })
			f.Await("waited", "true")
			f.wantState(1, true)
			if event == "kill" {
				f.Kill()
			} else {
				f.Ask(event)
			}
			mt.Equal(t, "the blocked read", result(), want)
		})
	}
}

func TestDestroyedWithEntriesUnacknowledged(t *testing.T) {
	f := start(t, 1)
	fd, _ := f.open(0)
	mt.Equal(t, "read", read(fd, 4096), "1-1")
	f.Ask("destroy")
	mt.Equal(t, "read", read(fd, 4096), "EOF")
	mt.Check(t, unix.Fstat(fd, new(unix.Stat_t)))
	mt.WantErrno(t, "stat", unix.Stat(f.path, new(unix.Stat_t)), unix.ENOENT)
}

func TestSignalInterruptsRead(t *testing.T) {
	f := start(t, 0)
	fd, _ := f.open(0)
	tid := make(chan int, 1)
	result := mt.Go(t, func() string {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		tid <- unix.Gettid()
		return readOnce(fd, make([]byte, 4096))
	})
	f.Await("waited", "true")
	mt.Check(t, unix.Tgkill(os.Getpid(), <-tid, unix.SIGURG))
	mt.Equal(t, "the blocked read", result(), "EINTR")
	f.Ask("add 1")
	mt.Equal(t, "the next read", read(fd, 4096), "1-1")
}

func TestWaitingForEntries(t *testing.T) {
	type waiter func(ms int) (ready int, err error)
	epoll := func(flags uint32) func(*testing.T, int) waiter {
		return func(t *testing.T, fd int) waiter {
			ep, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
			mt.Check(t, err)
			t.Cleanup(func() { _ = unix.Close(ep) })
			mt.Check(t, unix.EpollCtl(ep, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN | flags}))
			return func(ms int) (int, error) { return unix.EpollWait(ep, make([]unix.EpollEvent, 1), ms) }
		}
	}
	for name, newWaiter := range map[string]func(*testing.T, int) waiter{
		"poll": func(_ *testing.T, fd int) waiter {
			return func(ms int) (int, error) { return unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, ms) }
		},
		"select": func(_ *testing.T, fd int) waiter {
			return func(ms int) (int, error) {
				var set unix.FdSet
				set.Set(fd)
				return unix.Select(fd+1, &set, nil, nil, new(unix.NsecToTimeval(int64(ms)*1e6)))
			}
		},
		"epoll":          epoll(0),
		"edge-triggered": epoll(unix.EPOLLET),
	} {
		t.Run(name, func(t *testing.T) {
			f := start(t, 0)
			fd, _ := f.open(unix.O_NONBLOCK)
			waitOnce := newWaiter(t, fd)
			wait := func(ms int) int {
				for {
					if n, err := waitOnce(ms); !errors.Is(err, unix.EINTR) {
						return n
					}
				}
			}
			awaitEvent := func(event string) {
				ready := mt.Go(t, func() int { return wait(2 * int(mt.Patience.Milliseconds())) })
				f.Await("waited", "true")
				f.Ask(event)
				mt.Equal(t, "ready after "+event, ready(), 1)
			}
			for seq := 1; seq <= 3; seq++ {
				mt.Equal(t, "ready when empty", wait(0), 0)
				awaitEvent("add 1")
				mt.Equal(t, "read", read(fd, 4096), fmt.Sprintf("%d-%d", seq, seq))
				mt.Equal(t, "read", read(fd, 4096), "EAGAIN")
			}
			awaitEvent("destroy")
			mt.Equal(t, "read", read(fd, 4096), "EOF")
		})
	}
}

func BenchmarkDrain(b *testing.B) {
	for _, size := range []int{64 << 10, 1 << 20} {
		b.Run(fmt.Sprint(size>>10, "KiB"), func(b *testing.B) {
			fd, _ := start(b, 1<<40).open(0)
			buf, bytes := make([]byte, size), 0
			for b.Loop() {
				n, err := unix.Read(fd, buf)
				mt.Check(b, err)
				bytes += n
			}
			b.ReportMetric(float64(bytes/entrySize)/b.Elapsed().Seconds(), "entries/s")
		})
	}
}

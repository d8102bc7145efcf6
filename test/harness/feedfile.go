package harness

import (
	"errors"
	"io"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// FeedFile is an open feed file. It makes bare system calls, as a C program
// would: an os.File would bring in Go's poller.
type FeedFile struct {
	FD int
	t  testing.TB
}

// OpenFeedFile opens a feed file for reading, with more flags. Clean-up closes it.
func (v *Volume) OpenFeedFile(feed string, flags int) *FeedFile {
	v.t.Helper()
	fd, err := unix.Open(v.FeedPath(feed), unix.O_RDONLY|unix.O_CLOEXEC|flags, 0)
	if err != nil {
		v.t.Fatalf("open %s: %v", v.FeedPath(feed), err)
	}
	f := &FeedFile{FD: fd, t: v.t}
	v.t.Cleanup(f.Close)
	return f
}

// Close closes the file, if it is still open.
func (f *FeedFile) Close() {
	if f.FD >= 0 {
		unix.Close(f.FD)
		f.FD = -1
	}
}

// Reading is the outcome of one read. End of file is io.EOF.
type Reading struct {
	Entries []format.Entry
	Bytes   int
	Err     error
}

// TryRead makes one read with a buffer of this size. A part of an entry is an error.
func (f *FeedFile) TryRead(size int) Reading {
	buffer := make([]byte, size)
	n, err := unix.Read(f.FD, buffer)
	for errors.Is(err, unix.EINTR) { // Go signals its own threads, and that interrupts a read.
		n, err = unix.Read(f.FD, buffer)
	}
	if err != nil {
		return Reading{Bytes: n, Err: err}
	}
	if n == 0 {
		return Reading{Err: io.EOF}
	}
	entries, err := decodeAll(buffer[:n])
	return Reading{Entries: entries, Bytes: n, Err: err}
}

func decodeAll(data []byte) (entries []format.Entry, err error) {
	for len(data) > 0 {
		raw, rest, err := format.Split(data)
		if err != nil {
			return entries, err
		}
		var e format.Entry
		if err := raw.Decode(&e); err != nil {
			return entries, err
		}
		entries = append(entries, e)
		data = rest
	}
	return entries, nil
}

// Read is a TryRead that must succeed.
func (f *FeedFile) Read(size int) []format.Entry {
	f.t.Helper()
	r := Receive(f.t, "a read of the feed file", Go(func() Reading { return f.TryRead(size) }))
	Check(f.t, r.Err)
	return r.Entries
}

// Block starts a read in the background, and returns once that is waiting.
func (f *FeedFile) Block() <-chan Reading {
	f.t.Helper()
	tid := make(chan int)
	reading := Go(func() Reading {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		tid <- unix.Gettid()
		return f.TryRead(format.MaxEntrySize)
	})
	WaitInSyscall(f.t, <-tid, unix.SYS_READ)
	return reading
}

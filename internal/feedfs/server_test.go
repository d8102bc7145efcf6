package feedfs

import (
	"encoding/binary"
	"fmt"
	"io"
	"log/slog"
	"strconv"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	mt "github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
)

func TestMain(m *testing.M) { mt.Main(m, map[string]mt.Role{"server": serve, "reader": readAsTold}) }

const (
	entrySize = 256 // an entry is its number, then padding
	owner     = 1001
)

// oneFeed holds at most one feed, "f", and is also its session.
type oneFeed struct {
	mu                  sync.Mutex
	id                  uint64 // 0 if destroyed
	last, cursor, acked format.Seq
	attached, waited    bool
	broken              bool
	changed             chan struct{}
}

func serve(args []string) func([]string) string {
	f := &oneFeed{id: 1, changed: make(chan struct{})}
	server, err := Mount(args[0], "test", f, slog.Default())
	mt.Must(err)
	return func(question []string) string {
		if question[0] == "close" {
			return fmt.Sprint(server.Close())
		}
		server.Barrier()
		f.mu.Lock()
		defer f.mu.Unlock()
		switch question[0] {
		case "state":
			return fmt.Sprintf("acked=%d attached=%t", f.acked, f.attached)
		case "waited":
			return fmt.Sprint(f.waited)
		case "add":
			n, err := strconv.Atoi(question[1])
			mt.Must(err)
			f.last += format.Seq(n)
		case "destroy":
			f.id = 0
		case "recreate":
			f.id++
		case "break":
			f.broken = true
		}
		f.waited = false
		close(f.changed)
		f.changed = make(chan struct{})
		return "ok"
	}
}

func (f *oneFeed) List() []Feed {
	if feed, ok := f.Lookup("f"); ok {
		return []Feed{feed}
	}
	return nil
}

func (f *oneFeed) Lookup(name string) (Feed, bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return Feed{ID: f.id, Name: "f", Owner: owner, Created: 5e9}, name == "f" && f.id != 0
}

func (f *oneFeed) Open(string) (Session, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.attached {
		return nil, format.Errorf(unix.EBUSY, "the feed has a reader")
	}
	f.attached, f.cursor = true, f.acked
	return f, nil
}

func (f *oneFeed) Read(buf []byte) (n int, last format.Seq, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case f.id == 0:
		return 0, 0, io.EOF
	case f.broken:
		return 0, 0, format.Errorf(unix.EBADMSG, "the log is damaged")
	case f.cursor == f.last:
		return 0, 0, unix.EAGAIN
	case len(buf) < entrySize:
		return 0, 0, unix.EINVAL
	}
	for ; f.cursor < f.last && n+entrySize <= len(buf); n += entrySize {
		f.cursor++
		binary.LittleEndian.PutUint64(buf[n:], uint64(f.cursor))
	}
	return n, f.cursor, nil
}

func (f *oneFeed) Ready() <-chan struct{} {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.id != 0 && !f.broken && f.cursor == f.last {
		f.waited = true
		return f.changed
	}
	ready := make(chan struct{})
	close(ready)
	return ready
}

func (f *oneFeed) Skip(format.Seq) error { return nil }

func (f *oneFeed) Ack(seq format.Seq) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.id == 0 {
		return unix.ENOENT
	}
	f.acked = seq
	return nil
}

func (f *oneFeed) Close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.attached = false
}

// fixture is a mounted feed.
type fixture struct {
	*mt.Child
	t         testing.TB
	dir, path string
}

func start(t testing.TB, entries int) fixture {
	t.Helper()
	dir := mt.Mkdir(t, mt.Scratch(t), "feed")
	f := fixture{Child: mt.Start(t, "server", dir), t: t, dir: dir, path: dir + "/f"}
	f.Ask("add " + strconv.Itoa(entries))
	return f
}

// open returns a descriptor, and a function that closes it before the test's end does.
func (f fixture) open(flags int) (fd int, closeFd func()) {
	f.t.Helper()
	fd, err := unix.Open(f.path, flags|unix.O_CLOEXEC, 0)
	mt.Check(f.t, err)
	closeFd = sync.OnceFunc(func() { _ = unix.Close(fd) })
	f.t.Cleanup(closeFd)
	return fd, closeFd
}

func (f fixture) wantState(acked int, attached bool) {
	f.t.Helper()
	mt.Equal(f.t, "state", f.Ask("state"), fmt.Sprintf("acked=%d attached=%t", acked, attached))
}

// read returns "FIRST-LAST", "EOF" or the errno's name. It outlasts signals.
func read(fd, size int) string {
	for buf := make([]byte, size); ; {
		if result := readOnce(fd, buf); result != "EINTR" {
			return result
		}
	}
}

func readOnce(fd int, buf []byte) string {
	n, err := unix.Read(fd, buf)
	switch {
	case err != nil:
		return unix.ErrnoName(format.ErrnoOf(err))
	case n == 0:
		return "EOF"
	}
	return fmt.Sprintf("%d-%d", binary.LittleEndian.Uint64(buf), binary.LittleEndian.Uint64(buf[n-entrySize:]))
}

package fusedev

import (
	"fmt"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/kernel/mounts"
	mt "github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
)

func TestMain(m *testing.M) { mt.Main(m, map[string]mt.Role{"server": serve}) }

func start(t testing.TB, spin time.Duration) (dir string, server *mt.Child) {
	t.Helper()
	dir = mt.Mkdir(t, mt.Scratch(t), "mnt")
	return dir, mt.Start(t, "server", dir, spin.String())
}

const fileNode = 2

// testState is what the workers of the test's server share.
type testState struct {
	dev                      *Device
	gate                     chan struct{}
	blocked, opened, lookups atomic.Int64
	size, largestWrite       atomic.Uint64
	pollHandle               atomic.Uint64
	readable                 atomic.Bool
	lastCall                 atomic.Pointer[string]
}

// testFS has one file, under any name. Some names do more when looked up.
type testFS struct {
	fuse.RawFileSystem
	*testState
}

func serve(args []string) func([]string) string {
	spin, err := time.ParseDuration(args[1])
	mt.Must(err)
	dev, err := Open()
	mt.Must(err)
	mount, err := mounts.NewFUSE(dev.Fd(), mounts.Options{Source: "test"})
	mt.Must(err)
	s := &testState{dev: dev, gate: make(chan struct{})}
	mt.Must(dev.Serve(func() fuse.RawFileSystem {
		return &testFS{RawFileSystem: fuse.NewDefaultRawFileSystem(), testState: s}
	}, Options{Spin: spin, Add: fuse.CAP_DONT_MASK | fuse.CAP_POSIX_LOCKS, Omit: fuse.CAP_READDIRPLUS}))
	err = mount.Attach(args[0])
	mt.Must(err)

	openGate := sync.OnceFunc(func() { close(s.gate) })
	return func(question []string) string {
		switch question[0] {
		case "blocked":
			return fmt.Sprint(s.blocked.Load())
		case "unblock":
			openGate()
		case "barrier":
			dev.Barrier()
			return fmt.Sprint(s.opened.Load())
		case "negotiated":
			return fmt.Sprint(dev.Negotiated())
		case "few-goroutines":
			return fmt.Sprint(runtime.NumGoroutine() < 50)
		case "lookups":
			return fmt.Sprint(s.lookups.Load())
		case "largest-write":
			return fmt.Sprint(s.largestWrite.Load())
		case "last-call":
			return *s.lastCall.Load()
		case "grow":
			s.size.Add(1)
		case "invalidate-attrs":
			mt.Must(dev.InvalidateAttrs(fileNode))
		case "invalidate-entry":
			mt.Must(dev.InvalidateEntry(fuse.FUSE_ROOT_ID, question[1]))
		case "invalidate-all":
			return fmt.Sprint(dev.InvalidateAllEntries())
		case "polled":
			return fmt.Sprint(s.pollHandle.Load() != 0)
		case "wake":
			s.readable.Store(true)
			mt.Must(dev.WakePoll(PollHandle(s.pollHandle.Load())))
		case "stop":
			dev.Stop()
		case "wait":
			return fmt.Sprint(dev.Wait())
		}
		return "ok"
	}
}

func (fs *testFS) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if in.NodeId != fuse.FUSE_ROOT_ID {
		return fuse.EIO
	}
	fs.lookups.Add(1)
	switch {
	case name == "panic":
		panic("the handler broke")
	case name == "all-closed" && fs.opened.Load() > 0:
		return fuse.EBUSY
	case name == "barrier":
		fs.dev.Barrier()
		return fuse.ENOENT
	case name == "all-closed":
		return fuse.ENOENT
	case strings.HasPrefix(name, "block"):
		fs.blocked.Add(1)
		defer fs.blocked.Add(-1)
		select {
		case <-fs.gate:
			return fuse.ENOENT
		case <-cancel:
			return fuse.EINTR
		}
	}
	out.NodeId, out.Attr = fileNode, fs.attr(fileNode)
	out.EntryValid, out.AttrValid = 3600, 3600
	return fuse.OK
}

func (fs *testFS) attr(node uint64) fuse.Attr {
	if node == fuse.FUSE_ROOT_ID {
		return fuse.Attr{Ino: node, Mode: unix.S_IFDIR | 0o755, Nlink: 2}
	}
	return fuse.Attr{Ino: node, Mode: unix.S_IFREG | 0o644, Nlink: 1, Size: fs.size.Load()}
}

func (fs *testFS) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	out.Attr, out.AttrValid = fs.attr(in.NodeId), 3600
	return fuse.OK
}

func (fs *testFS) StatFs(<-chan struct{}, *fuse.InHeader, *fuse.StatfsOut) fuse.Status {
	return fuse.OK
}

func (fs *testFS) Open(_ <-chan struct{}, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	fs.opened.Add(1)
	out.OpenFlags = fuse.FOPEN_DIRECT_IO | fuse.FOPEN_NOFLUSH
	return fuse.OK
}

// Release dawdles, to give later requests every chance to overtake it.
func (fs *testFS) Release(<-chan struct{}, *fuse.ReleaseIn) {
	time.Sleep(3 * watchInterval)
	fs.opened.Add(-1)
}

func (fs *testFS) Read(<-chan struct{}, *fuse.ReadIn, []byte) (fuse.ReadResult, fuse.Status) {
	return nil, fuse.OK
}

func (fs *testFS) Write(_ <-chan struct{}, _ *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	fs.largestWrite.Store(max(fs.largestWrite.Load(), uint64(len(data))))
	return uint32(len(data)), fuse.OK
}

func (fs *testFS) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	fs.lastCall.Store(new(fmt.Sprint("unlink ", in.NodeId, " ", name)))
	return fuse.OK
}

func (fs *testFS) Poll(in *PollIn) (uint32, fuse.Status) {
	if in.WantsWake() {
		fs.pollHandle.Store(uint64(in.Handle))
	}
	if fs.readable.Load() {
		return unix.POLLIN, fuse.OK
	}
	return 0, fuse.OK
}

package fusedev

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/kernel/mounts"
	mt "github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
)

func stat(path string) error { return unix.Stat(path, new(unix.Stat_t)) }

func openFile(t *testing.T, path string) int {
	t.Helper()
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC, 0)
	mt.Check(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	return fd
}

func TestMissingDevice(t *testing.T) {
	_, err := open(t.TempDir() + "/fuse")
	mt.WantErrno(t, "open", err, unix.ENODEV)
	mt.Equal(t, "names the way out", strings.Contains(err.Error(), "modprobe fuse"), true)
}

func TestServeWithoutMount(t *testing.T) {
	mt.NeedRoot(t)
	dev, err := Open()
	mt.Check(t, err)
	mt.WantErrno(t, "Serve", dev.Serve(fuse.NewDefaultRawFileSystem, Options{}), unix.EPERM)
	end, _ := dev.Wait()
	mt.Equal(t, "end", end, Failed)
	mt.WantErrno(t, "a late notification", dev.InvalidateAttrs(1), unix.ENOTCONN)
}

func TestNegotiation(t *testing.T) {
	dir, server := start(t, 0)
	caps, err := strconv.ParseUint(server.Ask("negotiated"), 10, 64)
	mt.Check(t, err)
	mt.Equal(t, "capabilities", caps&(fuse.CAP_DONT_MASK|fuse.CAP_READDIRPLUS|neverCaps), fuse.CAP_DONT_MASK)

	fd := openFile(t, dir+"/file")
	data, err := unix.Mmap(-1, 0, 2*MaxTransfer, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	mt.Check(t, err)
	defer func() { mt.Check(t, unix.Munmap(data)) }()
	_, err = unix.Write(fd, data)
	mt.Check(t, err)
	mt.Equal(t, "largest write", server.Ask("largest-write"), strconv.Itoa(MaxTransfer))

	n, err := unix.Pread(fd, data, 0)
	mt.Check(t, err)
	mt.Equal(t, "bytes from a read with no result", n, 0)
}

func TestNameThatGoFuseReserves(t *testing.T) {
	dir, server := start(t, 0)
	const name = ".go-fuse-epoll-hack"
	var st unix.Stat_t
	mt.Check(t, unix.Stat(dir+"/"+name, &st))
	mt.Equal(t, "inode", st.Ino, fileNode)
	mt.Check(t, unix.Unlink(dir+"/"+name))
	mt.Equal(t, "call", server.Ask("last-call"), "unlink 1 "+name)
}

func TestInvalidation(t *testing.T) {
	dir, server := start(t, 0)
	size := func() int64 {
		var st unix.Stat_t
		mt.Check(t, unix.Stat(dir+"/file", &st))
		return st.Size
	}
	size()
	server.Ask("grow")
	mt.Equal(t, "cached size", size(), 0)
	server.Ask("invalidate-attrs")
	mt.Equal(t, "size", size(), 1)
	mt.Equal(t, "lookups", server.Ask("lookups"), "1")

	mt.Equal(t, "an uncached name", server.Ask("invalidate-entry other"), "ok")
	server.Ask("invalidate-entry file")
	size()
	mt.Equal(t, "lookups", server.Ask("lookups"), "2")

	want := "3"
	if server.Ask("invalidate-all") == unix.EINVAL.Error() {
		want = "2" // an older kernel
	}
	size()
	mt.Equal(t, "lookups", server.Ask("lookups"), want)
}

func TestPollIsWoken(t *testing.T) {
	dir, server := start(t, 0)
	fds := []unix.PollFd{{Fd: int32(openFile(t, dir+"/file")), Events: unix.POLLIN}}
	polled := mt.Go(t, func() error {
		for {
			if _, err := unix.Poll(fds, -1); !errors.Is(err, unix.EINTR) {
				return err
			}
		}
	})
	server.Await("polled", "true")
	server.Ask("wake")
	mt.Check(t, polled())
	mt.Equal(t, "events", fds[0].Revents, unix.POLLIN)
}

func TestPanicEndsTheProcess(t *testing.T) {
	dir, server := start(t, 0)
	mt.WantErrno(t, "stat", stat(dir+"/panic"), unix.ECONNABORTED)
	stderr := server.Kill()
	if !strings.Contains(stderr, "the handler broke") || !strings.Contains(stderr, "(*testFS).Lookup") {
		t.Errorf("no cause and stack in:\n%s", stderr)
	}
}

func TestEndByUnmount(t *testing.T) {
	dir, server := start(t, DefaultSpin)
	mt.Check(t, mounts.Unmount(dir, false))
	mt.Equal(t, "end", server.Ask("wait"), "unmounted<nil>")
}

func TestEndByAbort(t *testing.T) {
	dir, server := start(t, 0)
	_, mount, err := mounts.Inspect(dir)
	mt.Check(t, err)
	control := mt.Mkdir(t, mt.Scratch(t), "control")
	mt.Check(t, unix.Mount("control", control, "fusectl", 0, ""))
	blocked := mt.Go(t, func() error { return statThroughSignals(dir + "/block") })
	server.Await("blocked", "1")

	mt.Check(t, os.WriteFile(fmt.Sprintf("%s/%d/abort", control, unix.Minor(mount.Device)), []byte("1"), 0))
	mt.Equal(t, "end", server.Ask("wait"), "aborted<nil>")
	mt.WantErrno(t, "the blocked request", blocked(), unix.ECONNABORTED)
}

func TestEndByStop(t *testing.T) {
	dir, server := start(t, DefaultSpin)
	blocked := mt.Go(t, func() error { return statThroughSignals(dir + "/block") })
	server.Await("blocked", "1")
	openAndClose(t, dir, 10)

	server.Ask("stop")
	mt.Equal(t, "end", server.Ask("wait"), "stopped<nil>")
	mt.WantErrno(t, "the blocked request", blocked(), unix.ESHUTDOWN)
	mt.WantErrno(t, "a later request", stat(dir+"/other"), unix.ENOTCONN)
	mt.Equal(t, "files not released", server.Ask("barrier"), "0")
}

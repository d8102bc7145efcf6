package mounts

import (
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// Watch follows one mount. A server needs it because its connection outlives a
// lazy unmount, and any unmount while another namespace has a copy.
type Watch struct {
	gone   chan struct{}
	ended  chan struct{}
	cancel *os.File
}

// WatchMount watches the mount that is on top at dir.
func WatchMount(dir string) (*Watch, error) {
	// Not an os.File: the runtime's poller would take the events.
	info, err := unix.Open("/proc/self/mountinfo", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	table, err := ReadTable()
	watched, found := table.Top(dir)
	if err == nil && !found {
		err = format.Errorf(syscall.EINVAL, "%s was unmounted at once", format.Quote(dir))
	}
	var cancelled *os.File
	w := &Watch{gone: make(chan struct{}), ended: make(chan struct{})}
	if err == nil {
		cancelled, w.cancel, err = os.Pipe()
	}
	if err != nil {
		unix.Close(info)
		return nil, err
	}
	go w.follow(watched, info, cancelled)
	return w, nil
}

// follow polls the open mountinfo until the mount is gone or the pipe is closed, and then closes both.
func (w *Watch) follow(watched Mount, info int, cancelled *os.File) {
	defer close(w.ended)
	defer cancelled.Close()
	defer unix.Close(info)
	fds := []unix.PollFd{{Fd: int32(info), Events: unix.POLLPRI}, {Fd: int32(cancelled.Fd()), Events: unix.POLLIN}}
	for fds[1].Revents == 0 {
		_, err := unix.Poll(fds, -1)
		// A table that changes while it is read can miss a line, so it is read twice.
		if err == nil && !mayExist(watched) && !mayExist(watched) {
			close(w.gone)
			return
		}
	}
}

// mayExist reports whether the table has the mount, or cannot be read.
func mayExist(m Mount) bool {
	table, err := ReadTable()
	same := func(other Mount) bool { return other.ID == m.ID && other.Device == m.Device }
	return err != nil || slices.ContainsFunc(table, same)
}

// Gone is closed once the mount has left this namespace.
func (w *Watch) Gone() <-chan struct{} { return w.gone }

// Close stops following the mount, and returns once its goroutine has ended.
func (w *Watch) Close() {
	w.cancel.Close()
	<-w.ended
}

package watch

import (
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// Anchor notices when a path ceases to lead to a file: because that or a directory
// above it is renamed or removed, or because the mounts have changed. It works without
// the group, which has no mark while there is no feed.
type Anchor struct {
	path   string
	id     [2]uint64
	lost   chan struct{}
	cancel *os.File
}

// NewAnchor holds on to what path leads to now. It sees the file's removal only if
// that is no directory, so the path should be that of a file of ours.
func NewAnchor(path string) (_ *Anchor, err error) {
	a := &Anchor{path: path, lost: make(chan struct{})}
	var names, table int
	if names, err = unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK); err != nil {
		return nil, format.Errorf(format.ErrnoOf(err), "inotify: %v; see fs.inotify.max_user_instances", err)
	}
	// Not an os.File: the runtime's poller would take the events.
	table, err = unix.Open("/proc/self/mountinfo", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	mask := uint32(unix.IN_MOVE_SELF | unix.IN_DELETE_SELF | unix.IN_DONT_FOLLOW)
	for at := path; err == nil && at != "/"; at = filepath.Dir(at) {
		_, err = unix.InotifyAddWatch(names, at, mask)
	}
	if err == nil {
		a.id, err = identityOf(path)
	}
	var cancelled *os.File
	if err == nil {
		cancelled, a.cancel, err = os.Pipe()
	}
	if err != nil {
		unix.Close(names)
		unix.Close(table)
		return nil, fmt.Errorf("follow %s: %w", format.Quote(path), err)
	}
	go a.run(names, table, cancelled)
	return a, nil
}

func identityOf(path string) ([2]uint64, error) {
	var st unix.Stat_t
	err := unix.Lstat(path, &st)
	return [2]uint64{st.Dev, st.Ino}, err
}

func (a *Anchor) run(names, table int, cancelled *os.File) {
	defer cancelled.Close()
	defer unix.Close(table)
	defer unix.Close(names)
	fds := []unix.PollFd{
		{Fd: int32(cancelled.Fd()), Events: unix.POLLIN}, {Fd: int32(names), Events: unix.POLLIN}, {Fd: int32(table), Events: unix.POLLPRI},
	}
	for buf := make([]byte, 4096); ; {
		if _, err := unix.Poll(fds, -1); err != nil {
			continue
		}
		if fds[0].Revents != 0 {
			return
		}
		_, _ = unix.Read(names, buf) // Which event it was does not matter.
		if id, err := identityOf(a.path); err != nil || id != a.id {
			close(a.lost)
			return
		}
	}
}

// Lost is closed once the path leads elsewhere, or nowhere.
func (a *Anchor) Lost() <-chan struct{} { return a.lost }

// Close ends the watching.
func (a *Anchor) Close() { a.cancel.Close() }

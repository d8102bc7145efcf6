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
	path string
	file fileID // what the path led to at first
	lost chan struct{}

	inotify int // has an event when the file or a directory above it moves or goes
	// mountTable is /proc/self/mountinfo. It is no os.File, as the runtime's poller would take its events.
	mountTable int
	// Closing the pipe's write end, cancel, wakes the goroutine that waits on its read end.
	cancelled, cancel *os.File
}

type fileID struct{ device, inode uint64 }

func fileAt(path string) (fileID, error) {
	var stat unix.Stat_t
	err := unix.Lstat(path, &stat)
	return fileID{device: stat.Dev, inode: stat.Ino}, err
}

// NewAnchor holds on to what path leads to now. It sees the file's removal only if
// that is no directory, so the path should be that of a file of ours.
func NewAnchor(path string) (*Anchor, error) {
	inotify, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return nil, format.Errorf(format.ErrnoOf(err), "inotify: %v; see fs.inotify.max_user_instances", err)
	}
	a := &Anchor{path: path, lost: make(chan struct{}), inotify: inotify}
	if err := a.subscribe(); err != nil {
		unix.Close(a.inotify)
		unix.Close(a.mountTable)
		return nil, fmt.Errorf("follow %s: %w", format.Quote(path), err)
	}
	go a.run()
	return a, nil
}

// subscribe asks for news of changes first, and then looks at the path, so that none is missed.
func (a *Anchor) subscribe() (err error) {
	a.mountTable, err = unix.Open("/proc/self/mountinfo", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	const mask = unix.IN_MOVE_SELF | unix.IN_DELETE_SELF | unix.IN_DONT_FOLLOW
	for at := a.path; at != "/"; at = filepath.Dir(at) {
		if _, err := unix.InotifyAddWatch(a.inotify, at, mask); err != nil {
			return err
		}
	}
	a.file, err = fileAt(a.path)
	if err != nil {
		return err
	}
	a.cancelled, a.cancel, err = os.Pipe()
	return err
}

// run looks at the path again after each change, until it is lost or the Anchor is closed.
func (a *Anchor) run() {
	defer a.cancelled.Close()
	defer unix.Close(a.mountTable)
	defer unix.Close(a.inotify)
	fds := []unix.PollFd{
		{Fd: int32(a.cancelled.Fd()), Events: unix.POLLIN},
		{Fd: int32(a.inotify), Events: unix.POLLIN},
		{Fd: int32(a.mountTable), Events: unix.POLLPRI},
	}
	buf := make([]byte, 4096)
	for {
		if _, err := unix.Poll(fds, -1); err != nil {
			continue
		}
		if fds[0].Revents != 0 {
			return
		}
		_, _ = unix.Read(a.inotify, buf) // Which event it was does not matter.
		if file, err := fileAt(a.path); err != nil || file != a.file {
			close(a.lost)
			return
		}
	}
}

// Lost returns a channel that is closed once the path leads elsewhere, or nowhere.
func (a *Anchor) Lost() <-chan struct{} { return a.lost }

// Close stops following the path, and releases the Anchor's descriptors.
func (a *Anchor) Close() { a.cancel.Close() }

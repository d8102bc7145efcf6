package fanotify

import "golang.org/x/sys/unix"

// Report says what the events of a group tell. A kernel refuses what it lacks with EINVAL.
type Report uint

const (
	// ReportNames gives each event a directory and a name, a file, or both. It came in Linux 5.9.
	ReportNames Report = unix.FAN_REPORT_DFID_NAME | unix.FAN_REPORT_FID
	// ReportTarget adds the file to the events that give or take a name. It came in Linux 5.17,
	// together with Rename.
	ReportTarget Report = unix.FAN_REPORT_TARGET_FID
	// ReportThread gives the id of the thread in place of the process's.
	ReportThread Report = unix.FAN_REPORT_TID
	// ReportPidfd adds a pidfd. It came in Linux 5.15, and does not go with ReportThread.
	ReportPidfd Report = unix.FAN_REPORT_PIDFD
)

// maxEventSize is ample for two names, three handles and a pidfd.
const maxEventSize = 2 << 10

// Group is the descriptor of a fanotify group: a queue of events, and the marks that fill it.
type Group int

// NewGroup makes a group that is told of operations after they have happened.
func NewGroup(report Report) (Group, error) {
	const flags = unix.FAN_CLASS_NOTIF | unix.FAN_CLOEXEC | unix.FAN_NONBLOCK | unix.FAN_UNLIMITED_MARKS
	fd, err := unix.FanotifyInit(flags|uint(report), unix.O_RDONLY|unix.O_CLOEXEC)
	return Group(fd), err
}

// MarkFileSystem adds events to those that are reported for a whole file system. The
// directory must come from OpenMarkTarget.
func (g Group) MarkFileSystem(dir int, events Mask) error {
	return g.mark(unix.FAN_MARK_ADD|unix.FAN_MARK_FILESYSTEM, events, dir)
}

// UnmarkFileSystem is the reverse of MarkFileSystem. The mark goes with its last event.
func (g Group) UnmarkFileSystem(dir int, events Mask) error {
	return g.mark(unix.FAN_MARK_REMOVE|unix.FAN_MARK_FILESYSTEM, events, dir)
}

// IgnoreMount suppresses these events for what is done through the mount of a directory.
func (g Group) IgnoreMount(dir int, events Mask) error {
	const ignore = unix.FAN_MARK_IGNORED_MASK | unix.FAN_MARK_IGNORED_SURV_MODIFY
	return g.mark(unix.FAN_MARK_ADD|unix.FAN_MARK_MOUNT|ignore, events, dir)
}

// UnmarkMounts undoes every IgnoreMount.
func (g Group) UnmarkMounts() error {
	return g.mark(unix.FAN_MARK_FLUSH|unix.FAN_MARK_MOUNT, 0, unix.AT_FDCWD)
}

func (g Group) mark(flags uint, events Mask, dir int) error {
	return unix.FanotifyMark(int(g), flags, uint64(events), dir, "")
}

// Read moves whole events from the queue into buf, for Decode. It does not wait for any.
// If emptied is true, there was a moment during the call at which the queue was empty.
func (g Group) Read(buf []byte) (events []byte, emptied bool, err error) {
	for {
		n, err := unix.Read(int(g), buf)
		switch err {
		case nil:
			return buf[:n], len(buf)-n >= maxEventSize, nil // Another event would have fitted.
		case unix.EAGAIN:
			return nil, true, nil
		case unix.EINTR:
			continue
		default:
			return nil, false, err
		}
	}
}

// Close removes the marks and drops what is queued, unless another descriptor shares the group.
func (g Group) Close() error { return unix.Close(int(g)) }

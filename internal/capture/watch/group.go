package watch

import (
	"errors"
	"fmt"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	nameEvents = unix.FAN_CREATE | unix.FAN_DELETE | unix.FAN_RENAME
	// useEvents come through an open file, and say nothing of interest about a directory.
	useEvents = unix.FAN_OPEN | unix.FAN_ACCESS | unix.FAN_CLOSE
)

// eventsFor returns what to ask the kernel for, so that these entries can be made.
func eventsFor(wanted format.Mask) uint64 {
	if wanted&format.MaskFile == 0 {
		return 0
	}
	// Every path depends on the changes to names before it.
	events := uint64(nameEvents | unix.FAN_DELETE_SELF | unix.FAN_ONDIR)
	for mask, needs := range map[format.Mask]uint64{
		format.MaskOpen:   unix.FAN_OPEN | unix.FAN_CLOSE,
		format.MaskRead:   unix.FAN_ACCESS,
		format.MaskWrite:  unix.FAN_MODIFY,
		format.MaskAttrib: unix.FAN_ATTRIB,
		// Only a change of the link count tells a hard link from a new file, and
		// names the file that a rename has replaced.
		format.MaskCreate | format.MaskLink: unix.FAN_ATTRIB,
		format.MaskRename:                   unix.FAN_ATTRIB | unix.FAN_MOVE_SELF,
	} {
		if wanted&mask != 0 {
			events |= needs
		}
	}
	return events
}

// Group is a fanotify group, with one mark on a file system or none.
type Group struct {
	fd     int
	target int // a directory through which the file system can be marked
	events uint64
	detail detail

	// A group that was handed over is being read already.
	inherited *handover.Watch
	inbox     *inbox
}

// detail is what a group's events tell beyond names. It depends on the kernel.
type detail struct {
	// halves says that there is no FAN_RENAME, and an event on a name gives no file.
	// Events then give the thread and not the process, because only the order of one
	// thread's events tells which belong together.
	halves bool
	// pidfds says that events have one. The kernel gives none for a thread.
	pidfds bool
}

func offeredDetail() detail {
	renames := kernel.Has(kernel.FanotifyRename)
	return detail{halves: !renames, pidfds: renames && kernel.Has(kernel.FanotifyPidfd)}
}

func (d detail) flags() uint {
	flags := uint(unix.FAN_REPORT_DFID_NAME_TARGET)
	if d.halves {
		flags = unix.FAN_REPORT_DFID_NAME | unix.FAN_REPORT_FID | unix.FAN_REPORT_TID
	}
	if d.pidfds {
		flags |= unix.FAN_REPORT_PIDFD
	}
	return flags
}

// Open makes a group for the file system of an open directory, and checks that it
// can be marked.
func Open(dir int) (*Group, error) {
	if err := tree.CheckFileSystem(dir); err != nil {
		return nil, err
	}
	if !kernel.Has(kernel.FanotifyNames) {
		return nil, fmt.Errorf("%w; 'lfs mount' does not need that", kernel.Refusal(kernel.FanotifyNames, "watching"))
	}
	const flags = unix.FAN_CLASS_NOTIF | unix.FAN_CLOEXEC | unix.FAN_NONBLOCK | unix.FAN_UNLIMITED_MARKS
	detail := offeredDetail()
	fd, err := unix.FanotifyInit(flags|detail.flags(), unix.O_RDONLY|unix.O_CLOEXEC)
	if err != nil {
		return nil, explain(err)
	}
	g := &Group{fd: fd, detail: detail}
	if g.target, err = openTarget(dir); err == nil {
		err = errors.Join(g.ask(unix.FAN_DELETE_SELF), g.ask(0))
	}
	if err != nil {
		g.Close()
		return nil, explain(err)
	}
	return g, nil
}

func explain(err error) error {
	switch {
	case errors.Is(err, syscall.ENODEV):
		return format.Errorf(syscall.EOPNOTSUPP, "this kernel (%s) cannot watch a file system that has no fsid, "+
			"as tmpfs has none before Linux 5.13; 'lfs mount' does not need that", kernel.Release())
	case errors.Is(err, syscall.EPERM):
		return format.Errorf(syscall.EPERM, "watching needs the host's CAP_SYS_ADMIN and CAP_DAC_READ_SEARCH")
	case errors.Is(err, syscall.EMFILE):
		return format.Errorf(syscall.EMFILE, "too many fanotify groups or open files; see fs.fanotify.max_user_groups")
	}
	return fmt.Errorf("fanotify: %w", err)
}

// openTarget opens dir or, on btrfs, the top subvolume. The kernel takes a mark only
// through that one, which need not be mounted, and then reports on all of them.
func openTarget(dir int) (int, error) {
	const flags = unix.O_RDONLY | unix.O_DIRECTORY | unix.O_CLOEXEC
	var fs unix.Statfs_t
	if err := unix.Fstatfs(dir, &fs); err != nil {
		return -1, err
	}
	if uint32(fs.Type) != unix.BTRFS_SUPER_MAGIC {
		return unix.Openat(dir, ".", flags, 0)
	}
	own, err := unix.Openat(dir, ".", flags, 0) // dir may be open with O_PATH, which takes no ioctl.
	if err != nil {
		return -1, err
	}
	defer unix.Close(own)
	return openTopSubvolume(own, flags)
}

// ask changes the mark so that it has just these events.
func (g *Group) ask(events uint64) error {
	if more := events &^ g.events; more != 0 {
		if err := unix.FanotifyMark(g.fd, unix.FAN_MARK_ADD|unix.FAN_MARK_FILESYSTEM, more, g.target, ""); err != nil {
			return err
		}
		g.events |= more
	}
	if fewer := g.events &^ events; fewer != 0 {
		if err := unix.FanotifyMark(g.fd, unix.FAN_MARK_REMOVE|unix.FAN_MARK_FILESYSTEM, fewer, g.target, ""); err != nil {
			return err
		}
		g.events = events
	}
	return nil
}

// mute spares us the wake-ups for what is done through a mount that only we use,
// such as writing the log. Where the kernel refuses, the events are dropped by pid.
func (g *Group) mute(dir int) {
	const flags = unix.FAN_MARK_ADD | unix.FAN_MARK_MOUNT | unix.FAN_MARK_IGNORED_MASK | unix.FAN_MARK_IGNORED_SURV_MODIFY
	_ = unix.FanotifyMark(g.fd, flags, useEvents|unix.FAN_MODIFY, dir, "")
}

// unmute leaves the file system with no mark of ours, which spares each operation a check.
func (g *Group) unmute() {
	_ = unix.FanotifyMark(g.fd, unix.FAN_MARK_FLUSH|unix.FAN_MARK_MOUNT, 0, g.target, "")
}

// Close removes the mark, and drops what is queued.
func (g *Group) Close() {
	unix.Close(g.fd)
	unix.Close(g.target)
}

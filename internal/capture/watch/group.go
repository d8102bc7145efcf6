package watch

import (
	"errors"
	"fmt"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/reconcile"
	"github.com/llfeed/llfeed/internal/capture/watch/unmerge"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
	"github.com/llfeed/llfeed/internal/tree"
)

// Group is a fanotify group, with one mark on a file system or none.
type Group struct {
	fanotify fanotify.Group
	target   int           // a directory through which the file system can be marked
	marked   fanotify.Mask // zero if there is no mark
	detail   detail

	// These are set from Inherit until Start. Such a group is being read already.
	inherited *handover.Watch
	source    *source
}

// detail is what a group's events tell beyond names. It depends on the kernel.
type detail struct {
	// withoutRename says that there is no FAN_RENAME, and an event on a name gives no file.
	// Events then give the thread and not the process, because only the order of one
	// thread's events tells which belong together.
	withoutRename bool
	// pidfds says that events have one. The kernel gives none for a thread.
	pidfds bool
}

func offeredDetail() detail {
	hasRename := kernel.Has(kernel.FanotifyRename)
	return detail{withoutRename: !hasRename, pidfds: hasRename && kernel.Has(kernel.FanotifyPidfd)}
}

func (d detail) report() fanotify.Report {
	report := fanotify.ReportNames
	if d.withoutRename {
		report |= fanotify.ReportThread
	} else {
		report |= fanotify.ReportTarget
	}
	if d.pidfds {
		report |= fanotify.ReportPidfd
	}
	return report
}

// eventsNeeded says what each type of entry needs, beyond the changes to names.
var eventsNeeded = map[format.Mask]fanotify.Mask{
	format.MaskOpen:   fanotify.Open | fanotify.Close,
	format.MaskRead:   fanotify.Access,
	format.MaskWrite:  fanotify.Modify,
	format.MaskAttrib: fanotify.Attrib,
	// Only a change of the link count tells a hard link from a new file, and names the file
	// that a rename has replaced.
	format.MaskCreate | format.MaskLink: fanotify.Attrib,
	format.MaskRename:                   fanotify.Attrib | fanotify.MoveSelf,
}

// eventsFor returns what to ask the kernel for, so that these entries can be made.
func (d detail) eventsFor(wanted format.Mask) fanotify.Mask {
	if wanted&format.MaskFile == 0 {
		return 0
	}
	// Every path depends on the changes to names before it.
	events := reconcile.NameEvents | fanotify.DeleteSelf | fanotify.OnDir
	for mask, needed := range eventsNeeded {
		if wanted&mask != 0 {
			events |= needed
		}
	}
	if d.withoutRename {
		// Only these tell which file an event on a name is about.
		const evidence = fanotify.Open | fanotify.Attrib | fanotify.MoveSelf
		events = events&^fanotify.Rename | unmerge.NameEvents | evidence
	}
	return events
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
	detail := offeredDetail()
	group, err := fanotify.NewGroup(detail.report())
	if err != nil {
		return nil, explain(err)
	}
	g := &Group{fanotify: group, detail: detail}
	g.target, err = fanotify.OpenMarkTarget(dir)
	if err == nil {
		err = errors.Join(g.setMark(fanotify.DeleteSelf), g.setMark(0))
	}
	if err != nil {
		g.Close()
		return nil, explain(err)
	}
	return g, nil
}

// explain words an error of fanotify's for an administrator.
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

// setMark changes the mark so that it has just these events.
func (g *Group) setMark(events fanotify.Mask) error {
	if more := events &^ g.marked; more != 0 {
		if err := g.fanotify.MarkFileSystem(g.target, more); err != nil {
			return err
		}
		g.marked |= more
	}
	if fewer := g.marked &^ events; fewer != 0 {
		if err := g.fanotify.UnmarkFileSystem(g.target, fewer); err != nil {
			return err
		}
		g.marked = events
	}
	return nil
}

// ignoreOwnMount spares us the wake-ups for what is done through a mount that only we use,
// such as writing the log.
func (g *Group) ignoreOwnMount(dir int) {
	// Where the kernel refuses, the source drops those events by their pid.
	_ = g.fanotify.IgnoreMount(dir, reconcile.OpenFileEvents|fanotify.Modify)
}

// unmarkMounts undoes ignoreOwnMount. A file system with no mark at all spares each operation a check.
func (g *Group) unmarkMounts() {
	_ = g.fanotify.UnmarkMounts() // It is only faster.
}

// Close removes the mark, and drops what is queued.
func (g *Group) Close() {
	g.fanotify.Close()
	unix.Close(g.target)
}

package watch

import (
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/reconcile"
	"github.com/llfeed/llfeed/internal/capture/watch/unmerge"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/tree"
)

var errNoHandle = errors.New("the kernel could not name a file")

// handleConverter is the part of a tree.Tree that gives handles their FIDs. It fails for a
// handle of another btrfs subvolume.
type handleConverter interface {
	FIDOfHandle(kind int32, handle []byte) (format.FID, error)
}

// pending has the events that were read and not yet taken. It converts the kernel's events
// to the Reconciler's, and keeps only those that can have a bearing on an entry.
type pending struct {
	handles handleConverter
	detail  detail
	self    int32 // the server's pid

	events    []*reconcile.Event
	processes processes
	lost      error // if it is set, there are no events

	// window counts the times that the kernel's queue was found empty. The last was after
	// the process.Uptime emptyAt.
	window  uint64
	emptyAt time.Duration
}

// processes has the causes of a batch's events, by pid.
type processes map[int32]*process.Ref

func (ps processes) Release() {
	for _, p := range ps {
		p.Close()
	}
}

func newPending(handles handleConverter, d detail) pending {
	return pending{handles: handles, detail: d, self: int32(os.Getpid())}
}

// take empties p into a batch.
func (p *pending) take(through format.Time) reconcile.Batch {
	b := reconcile.Batch{Events: p.events, Through: through, Lost: p.lost}
	if p.processes != nil {
		b.Processes = p.processes
	}
	p.events = nil
	p.processes = nil
	p.lost = nil
	return b
}

// lose drops everything, since a path is right only if every event around it is known.
func (p *pending) lose(reason error) {
	p.events = nil
	p.lost = reason
}

// endWindow notes that the kernel's queue was emptied by reads that began at some process.Uptime.
func (p *pending) endWindow(began time.Duration) {
	p.window++
	if p.lost == nil {
		p.emptyAt = began
	}
}

// addAll adds the events of one read, and returns their number.
func (p *pending) addAll(encoded []byte) (count int, err error) {
	for len(encoded) > 0 {
		var e fanotify.Event
		e, encoded, err = fanotify.Decode(encoded)
		if err != nil {
			return count, err
		}
		count++
		p.add(&e)
		if e.Pidfd >= 0 { // No Ref has taken it.
			unix.Close(e.Pidfd)
		}
	}
	return count, nil
}

func (p *pending) add(raw *fanotify.Event) {
	if p.lost != nil {
		return
	}
	if raw.Mask.Has(fanotify.Overflow) || len(p.events) >= reconcile.MaxQueued {
		p.lose(reconcile.ErrOverflow)
		return
	}
	e := reconcile.Event{Mask: raw.Mask, PID: raw.PID, Window: p.window}
	if !p.keepRelevant(&e) || !p.convertHandles(raw, &e) {
		return
	}
	needsFID := !p.detail.withoutRename || !e.Mask.Has(unmerge.NameEvents)
	if needsFID && e.FID.IsZero() {
		p.lose(errNoHandle)
		return
	}
	if ref := p.processOf(raw); ref != nil {
		e.Process = ref
	}
	kept := e // Only the copy escapes, so an event that is dropped takes no allocation.
	p.events = append(p.events, &kept)
}

// keepRelevant clears the bits of an event that cannot matter, and reports whether any does.
func (p *pending) keepRelevant(e *reconcile.Event) bool {
	if p.isOwn(e) {
		// A file's end is credited to whoever held it last, as we do to look at it.
		e.Mask &= fanotify.DeleteSelf | fanotify.OnDir
		return e.Mask.Has(fanotify.DeleteSelf)
	}
	// For package unmerge, the opening of a directory shows that it had not yet been removed.
	isEvidence := p.detail.withoutRename && e.Mask.Has(fanotify.Open)
	return !e.IsUseOfDir() || isEvidence
}

// isOwn reports whether the server has caused an event, and it can be ignored for that.
func (p *pending) isOwn(e *reconcile.Event) bool {
	if !p.detail.withoutRename {
		return e.PID == p.self
	}
	// A change to a name is always kept: a thread of ours may have the id of one that has ended.
	if e.Mask.Has(unmerge.NameEvents) || e.PID <= 0 || p.processes[e.PID] != nil {
		return false
	}
	return unix.Tgkill(int(p.self), int(e.PID), 0) == nil // Signal 0 only checks that the thread is ours.
}

// convertHandles fills in an event's file and names. It reports false if one of them is in
// another btrfs subvolume.
func (p *pending) convertHandles(raw *fanotify.Event, e *reconcile.Event) bool {
	fid, fileOK := p.fidOf(raw.File)
	parent, linkOK := p.fidOf(raw.Link.Dir)
	targetParent, targetOK := p.fidOf(raw.Target.Dir)
	e.FID = fid
	e.Link = tree.Link{Parent: parent, Name: string(raw.Link.Name)}
	e.Target = tree.Link{Parent: targetParent, Name: string(raw.Target.Name)}
	return fileOK && linkOK && targetOK
}

// fidOf returns zero for a handle that is not set.
func (p *pending) fidOf(h fanotify.Handle) (format.FID, bool) {
	if !h.IsSet() {
		return format.FID{}, true
	}
	fid, err := p.handles.FIDOfHandle(h.Type, h.Bytes)
	return fid, err == nil
}

// processOf returns the cause of an event, or nil if that cannot be known. For the first
// event of a process in a batch, it takes the pidfd out of the event.
func (p *pending) processOf(raw *fanotify.Event) *process.Ref {
	if p.detail.pidfds && raw.Pidfd < 0 { // It has ended.
		return nil
	}
	if ref := p.processes[raw.PID]; ref != nil {
		return ref
	}
	var ref *process.Ref
	if raw.Pidfd < 0 {
		ref = process.RefByAge(uint32(raw.PID), p.emptyAt)
	} else {
		ref = process.RefByPidfd(uint32(raw.PID), raw.Pidfd)
	}
	if ref == nil {
		return nil
	}
	raw.Pidfd = unix.FAN_NOPIDFD
	if p.processes == nil {
		p.processes = processes{}
	}
	p.processes[raw.PID] = ref
	return ref
}

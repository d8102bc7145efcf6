package unmerge

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
)

// tracker keeps the holder of each name, and collects the steps. Every change of a holder is
// a step, except where a step's FID only comes to light.
//
// To settle a name is to emit the operations that its events still hide. That is put off for
// as long as later events can identify their files: until the window ends, or the name's
// directory is removed.
type tracker struct {
	index *index
	steps []step
	now   int // the index of the event that is being explained

	unsettled     map[format.FID][]*name // by directory
	unsettledDirs []format.FID           // the keys of that, in a fixed order
}

// step is a Step whose files may yet be identified.
type step struct {
	Step
	file, replaced *file
}

func (s step) isUncertain() bool { return s.Uncertain }

func newTracker(x *index, first []Step) *tracker {
	t := &tracker{index: x, unsettled: map[format.FID][]*name{}}
	for _, s := range first {
		t.steps = append(t.steps, step{Step: s})
	}
	return t
}

// emit adds a step, which is uncertain if it has no cause. The result is valid until the next.
func (t *tracker) emit(kind Kind, cause *event, f *file, n *name) *step {
	s := step{Step: Step{Kind: kind, Cause: NoCause, Link: n.link, Uncertain: cause == nil}, file: f}
	if cause != nil {
		s.Cause = cause.index
	}
	t.steps = append(t.steps, s)
	return &t.steps[len(t.steps)-1]
}

// pass emits the step for an event that changes no name.
func (t *tracker) pass(e *event) {
	t.steps = append(t.steps, step{Step: Step{Kind: Pass, Cause: e.index}})
}

// finish returns the steps, with all that has come to light about their files.
func (t *tracker) finish() []Step {
	steps := make([]Step, 0, len(t.steps))
	for _, s := range t.steps {
		if f := s.file; f != nil {
			if f.foreign {
				continue
			}
			s.FID = f.id()
			s.Dir = f.dir
			if t.index.factsOf(f.fid).guessed {
				s.FID = Unknown
			}
		}
		if s.replaced != nil {
			s.Replaced = s.replaced.id()
		}
		if s.Kind == Rename && s.Dir && s.FID == Unknown {
			// Events inside the directory cannot be matched with this move.
			steps = append(steps,
				Step{Kind: Ambiguous, Cause: NoCause, Link: s.Link},
				Step{Kind: Ambiguous, Cause: NoCause, Link: s.Target})
		}
		steps = append(steps, s.Step)
	}
	return steps
}

// setHolder changes a name without a step. A nil file frees it.
func (t *tracker) setHolder(n *name, f *file) {
	n.known = true
	n.holder = f
	n.doubted = t.now < n.hiddenUntil
}

// give emits that a file gets a name. Without a cause the step is uncertain.
func (t *tracker) give(n *name, fid format.FID, dir bool, cause *event) {
	if e := n.pending(created, dir); e != nil && (cause == nil || e.Thread == cause.Thread) {
		e.pending &^= created
	}
	t.setHolder(n, &file{fid: fid, dir: dir, fresh: true})
	t.emit(Create, cause, n.holder, n)
}

// giveToUnknown emits a hidden creation, whose file may not be the last to get the name.
func (t *tracker) giveToUnknown(n *name, creation *event) {
	t.give(n, format.FID{}, creation.isDir(), t.index.ifPathIsSure(creation))
	n.doubted = true
}

// take emits that a name's holder loses it. Without a cause the step is uncertain.
func (t *tracker) take(n *name, cause *event) {
	f := n.holder
	if e := n.pending(deleted, f.dir); e != nil && cause != nil && e.Thread == cause.Thread {
		e.pending &^= deleted
	}
	t.settleContents(f)
	t.setHolder(n, nil)
	t.emit(Delete, cause, f, n)
}

// takeFromUnknown frees a name by a pending deletion, which may have been another file's
// than the holder's. If there is none, the step is uncertain.
func (t *tracker) takeFromUnknown(n *name) {
	cause := t.index.ifPathIsSure(n.pending(deleted, n.holder.dir))
	if cause != nil {
		t.settleContents(n.holder)
		n.holder = &file{dir: n.holder.dir}
	}
	t.take(n, cause)
}

// vacate frees a name whose holder, if it has one, is known to have lost it.
func (t *tracker) vacate(n *name) {
	f := n.holder
	if f == nil {
		return
	}
	cause := t.soleCause(n, deleted, movedFrom|movedTo)
	holderIsSure := !f.fid.IsZero() && (f.fresh || !n.doubtedAtStart)
	if cause != nil && holderIsSure {
		t.take(n, cause)
	} else {
		t.takeFromUnknown(n)
	}
}

// soleCause returns an event with a bit if all so far on the name that have it are one thread's,
// and none has a rival bit. Each file that came, or went, then did so by that thread and
// in that way. The move of a directory would leave the path in doubt.
func (t *tracker) soleCause(n *name, bit, rivals fanotify.Mask) *event {
	var cause *event
	for _, e := range n.events[:n.reached] {
		if e.has(rivals) || (e.hides && t.index.precedesDirMove(e)) {
			return nil
		}
		if !e.has(bit) {
			continue
		}
		if cause == nil {
			cause = e
		} else if cause.Thread != e.Thread {
			return nil
		}
	}
	return cause
}

// found makes a file the holder of a name that it is known to have got during the batch.
func (t *tracker) found(n *name, fid format.FID, dir bool) {
	f := n.holder
	if f != nil && f.fid == fid {
		return
	}
	if f != nil && f.fid.IsZero() && f.dir == dir {
		// If all creations are one thread's, the step that has been emitted is true of this file too.
		stepFits := !n.doubted || (f.fresh && t.soleCause(n, created, movedTo) != nil)
		if stepFits {
			f.fid = fid
			return
		}
	}
	t.vacate(n)
	t.give(n, fid, dir, t.soleCause(n, created, movedTo))
}

// ensureHolder returns the file that is about to lose a name. The FID may be zero. If the
// steps so far have another there or none, it adds some.
func (t *tracker) ensureHolder(n *name, fid format.FID, dir bool) *file {
	if creation := n.pending(created, dir); creation != nil && n.known && n.holder == nil {
		t.giveToUnknown(n, creation)
	}
	f := n.holder
	sameKind := f != nil && f.dir == dir
	if sameKind && !fid.IsZero() && f.fid == fid {
		return f
	}
	if sameKind && fid.IsZero() && !n.doubted {
		return f
	}
	if sameKind && f.fid.IsZero() && !n.doubted {
		f.fid = fid
		return f
	}
	// The holder can change without a step if no step would then be contradicted.
	unmentioned := !n.known && (!n.doubted || fid.IsZero())
	interchangeable := sameKind && (fid.IsZero() || (f.fid.IsZero() && f.fresh))
	if interchangeable {
		t.settleContents(f) // The next step takes its path away, whichever file that is about.
	}
	if unmentioned || interchangeable {
		n.known = true
		n.holder = &file{fid: fid, dir: dir}
		return n.holder
	}
	t.vacate(n)
	t.give(n, fid, dir, nil)
	return n.holder
}

// reachNext counts a name's next event as reached, which leaves the name unsettled.
func (t *tracker) reachNext(n *name) {
	if dir := n.link.Parent; n.settled == n.reached {
		if t.unsettled[dir] == nil {
			t.unsettledDirs = append(t.unsettledDirs, dir)
		}
		t.unsettled[dir] = append(t.unsettled[dir], n)
	}
	n.reached++
}

// endWindow settles all names, since nothing merges into the next window.
func (t *tracker) endWindow() {
	dirs := t.unsettledDirs
	t.unsettledDirs = nil
	for _, dir := range dirs {
		t.settleDir(dir)
		if t.unsettled[dir] != nil {
			t.unsettledDirs = append(t.unsettledDirs, dir)
		}
	}
}

// settleContents must come before the removal of a file that may be a directory.
func (t *tracker) settleContents(f *file) {
	if f.dir && !f.fid.IsZero() {
		t.settleDir(f.fid)
	}
}

// settleDir settles the names in a directory, but for those that wait for a rename.
func (t *tracker) settleDir(dir format.FID) {
	names := t.unsettled[dir]
	delete(t.unsettled, dir)
	for _, n := range names {
		if n.renames > 0 || n.lastReached().index > t.now {
			t.unsettled[dir] = append(t.unsettled[dir], n)
		} else {
			t.settle(n)
		}
	}
}

// settle emits the creations and deletions that the events on a name still hide. After the
// name's last event, it leads the name to what the look found.
func (t *tracker) settle(n *name) {
	complete := n.reached == len(n.events)
	for _, e := range n.events[n.settled:n.reached] {
		t.settleEvent(e, complete && e == n.lastReached())
	}
	if complete {
		t.agreeWithLook(n)
		n.doubted = false
	}
	n.settled = n.reached
}

// settleEvent emits what one event still hides. isLast says that its name has no later one.
func (t *tracker) settleEvent(e *event, isLast bool) {
	n := e.name
	// A file may lose the name and get it back. A directory that was seen has never been deleted.
	holderWasSeen := n.holder != nil && n.seen.Exists && n.holder.fid == n.seen.FID
	holderStays := holderWasSeen && (isLast || n.holder.dir)
	// The last creation is left to agreeWithLook, which knows its file.
	createsSeenFile := isLast && n.seen.Exists && !e.pending.Has(deleted)
	if e.pending.Has(created) && n.holder == nil && !createsSeenFile {
		t.giveToUnknown(n, e)
	}
	if !e.pending.Has(deleted) || n.holder == nil || holderStays {
		return
	}
	end := t.index.factsOf(n.holder.fid).end
	if isLast || (end != nil && end.index < e.windowEnd) {
		t.vacate(n)
		return
	}
	t.takeFromUnknown(n)
	n.doubted = true // The holder may have come after the deletion, and be there still.
}

func (t *tracker) agreeWithLook(n *name) {
	switch {
	case !n.seen.Exists && !n.known:
		t.setHolder(n, &file{dir: n.events[0].isDir()})
		t.take(n, nil)
	case !n.seen.Exists:
		t.vacate(n)
	case !n.seen.FID.IsZero():
		t.found(n, n.seen.FID, n.seen.Dir)
	case n.holder != nil:
		n.holder.foreign = true
	}
}

package reconcile

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/unmerge"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
	"github.com/llfeed/llfeed/internal/tree"
)

// eventSource gives events as a kernel with FAN_RENAME does. It is an intake or an inferrer.
type eventSource interface {
	take() ([]*Event, error)
}

// timeline has a round's events and its look-ahead: in order, by file and by name.
type timeline struct {
	source   eventSource
	failure  *failure
	progress *progress

	events   []*Event
	end      int  // the events from here on are the look-ahead
	dirsMove bool // one of the round's own events is the rename of a directory
	files    map[format.FID]*file
	names    map[tree.Link]*name

	renaming  map[int32]openRename // by pid
	ambiguous map[tree.Link]bool   // names that a directory may have moved to unseen
	guessed   map[format.FID]bool  // deleted directories whose names are not sure

	lastChangeIn map[format.FID]*Event // by directory; nil until hasChangeToCome needs it
}

// openRename is a rename whose FAN_MOVE_SELF has yet to come. The kernel reports the link
// count of a replaced file between the two.
type openRename struct{ rename, linkCount *Event }

// begin makes the round's events of some that were taken earlier, and all that have come since.
func (t *timeline) begin(taken []*Event) {
	t.files = map[format.FID]*file{}
	t.names = map[tree.Link]*name{}
	t.renaming = map[int32]openRename{}
	t.ambiguous = map[tree.Link]bool{}
	t.guessed = map[format.FID]bool{}
	t.add(taken)
	t.readOn()
	t.end = len(t.events)
	for _, e := range t.events {
		e.due = true
		t.dirsMove = t.dirsMove || (e.has(fanotify.Rename) && e.isDir())
	}
}

// due returns the round's own events.
func (t *timeline) due() []*Event { return t.events[:t.end] }

// readOn adds all that has been queued by now. After begin, that is look-ahead.
func (t *timeline) readOn() {
	events, lost := t.source.take()
	t.progress.taken += uint64(len(events))
	t.add(events)
	t.failure.set(lost)
	if t.end > 0 && len(t.events)-t.end > MaxQueued {
		t.failure.set(ErrOverflow)
	}
}

// detachAhead returns the look-ahead, fit for the next round.
func (t *timeline) detachAhead() []*Event {
	events := slices.Clone(t.events[t.end:])
	for _, e := range events {
		e.file = nil
		e.from = nil
		e.onto = nil
		e.partner = nil
	}
	return events
}

// changesNamesIn reports whether any event so far gives or takes a name in a directory.
func (t *timeline) changesNamesIn(dir format.FID) bool {
	return slices.ContainsFunc(t.events, func(e *Event) bool { return e.has(NameEvents) && e.Link.Parent == dir })
}

// hasChangeToCome reports whether an event of the round that has not been replayed gives or
// takes a name in a directory.
func (t *timeline) hasChangeToCome(dir format.FID) bool {
	if t.lastChangeIn == nil {
		t.lastChangeIn = map[format.FID]*Event{}
		for _, e := range t.due() {
			for _, n := range [...]*name{e.from, e.onto} {
				if n != nil {
					t.lastChangeIn[n.link.Parent] = e
				}
			}
		}
	}
	last := t.lastChangeIn[dir]
	return last != nil && !last.Notes.Done
}

// isGuessed reports whether a path leads through a directory whose name is not sure.
func (t *timeline) isGuessed(at location) bool {
	return len(t.guessed) > 0 && slices.ContainsFunc(at.Above, func(dir format.FID) bool { return t.guessed[dir] })
}

func (t *timeline) fileOf(e *Event) *file { return t.fileFor(e.FID, e.isDir()) }

func (t *timeline) fileFor(fid format.FID, dir bool) *file {
	if fid == unmerge.Unknown { // Each is another file, and none can be looked at.
		return &file{fid: fid, dir: dir, looked: true}
	}
	f := t.files[fid]
	if f == nil {
		f = &file{fid: fid, dir: dir}
		t.files[fid] = f
	}
	return f
}

func (t *timeline) add(events []*Event) {
	t.events = append(t.events, events...)
	for _, e := range events {
		if e.isInferred() {
			t.noteInference(e)
		} else {
			t.findReplaced(e)
		}
		if e.has(NameEvents) {
			t.addNameEvent(e)
		}
	}
}

func (t *timeline) addNameEvent(e *Event) {
	e.file = t.fileOf(e)
	e.file.events = append(e.file.events, e)
	n := t.addToName(e.Link, e)
	if e.has(fanotify.Delete | fanotify.Rename) {
		e.from = n
	}
	if e.has(fanotify.Create) {
		e.onto = n
	} else if e.has(fanotify.Rename) {
		e.onto = t.addToName(e.Target, e)
	}
}

func (t *timeline) addToName(link tree.Link, e *Event) *name {
	n := t.names[link]
	if n == nil {
		n = &name{link: link}
		t.names[link] = n
	}
	n.events = append(n.events, e)
	return n
}

// findReplaced follows each process through the three events of a rename that replaces a file.
func (t *timeline) findReplaced(e *Event) {
	if e.has(fanotify.Rename) {
		t.renaming[e.PID] = openRename{rename: e}
		return
	}
	open, isOpen := t.renaming[e.PID]
	if !isOpen {
		return
	}
	delete(t.renaming, e.PID)
	if !e.isNameless() || e.isDir() != open.rename.isDir() {
		return
	}
	onMovedFile := e.FID == open.rename.FID
	if open.linkCount == nil && !onMovedFile && e.has(fanotify.Attrib) {
		t.renaming[e.PID] = openRename{rename: open.rename, linkCount: e}
	}
	if open.linkCount != nil && onMovedFile && e.has(fanotify.MoveSelf) {
		open.rename.Notes.Replaced = open.linkCount.FID
		open.linkCount.Notes.OfReplaced = true
		t.fileOf(open.linkCount).replacedBy = open.rename
	}
}

// noteInference keeps what an inferred event tells about a directory, since the locator may
// need that for an earlier event.
func (t *timeline) noteInference(e *Event) {
	switch inferred := e.Notes.Inferred; {
	case inferred.Ambiguous:
		t.ambiguous[e.Link] = true
	case inferred.Candidates != nil:
		t.fileOf(e).candidates = inferred.Candidates
		if inferred.Uncertain {
			t.guessed[e.FID] = true
		}
	case !e.Notes.Replaced.IsZero():
		t.fileFor(e.Notes.Replaced, e.isDir()).replacedBy = e
	}
}

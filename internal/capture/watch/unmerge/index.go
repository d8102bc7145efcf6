package unmerge

import (
	"math"
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
	"github.com/llfeed/llfeed/internal/tree"
)

// index has the events of a batch and its look-ahead, by thread, by name and by file.
type index struct {
	batch   Batch
	history *History

	events []*event
	end    int // the events from here on are the look-ahead
	bursts []*burst
	names  []*name // in the order of their first events
	byLink map[tree.Link]*name
	facts  map[format.FID]*facts
	// lastDirMove is the index of the last event on a name that a directory has left, or -1.
	lastDirMove int
	// dirMovesEnd is the index of the last event that is a part of a directory's move, or -1. If
	// the event at lastDirMove is merged, the move can be as late as this.
	dirMovesEnd int

	// begun has, by thread, the operation that the batch before left unfinished.
	begun map[int32]Event
	// linking has, by thread, the file that its next event will link or unlink.
	linking map[int32]format.FID
}

// facts is what the events and the look say of a file or directory.
type facts struct {
	first      int    // the index of the first event on it or in it
	lastInside int    // that of the last event on a name in it, or -1
	lastOpened int    // that of the last opening of a directory, or -1
	moved      bool   // it has FAN_MOVE_SELF
	relinked   bool   // it has FAN_ATTRIB on itself, so its link count may have changed
	guessed    bool   // it is a deleted directory whose firstName is likely, but not sure
	end        *event // its FAN_DELETE_SELF
	openedAs   *event // its first event, if that is an opening
	seenAt     *name  // where the look found it
	firstName  *name  // of a directory: its first name in the batch, until a step gives it that
}

func newIndex(h *History, b Batch) *index {
	x := &index{
		batch:       b,
		history:     h,
		end:         len(b.Events),
		byLink:      map[tree.Link]*name{},
		facts:       map[format.FID]*facts{},
		lastDirMove: -1,
		dirMovesEnd: -1,
		begun:       map[int32]Event{},
		linking:     map[int32]format.FID{},
	}
	x.addEvents(slices.Concat(b.Events, b.Ahead))
	x.markWindowEnds()
	for _, e := range x.events {
		x.addToBurst(e)
	}
	for _, n := range x.names {
		n.markHiding()
	}
	x.findUnlinkedFiles()
	return x
}

func (x *index) isAhead(e *event) bool { return e.index >= x.end }

func (x *index) factsOf(fid format.FID) *facts {
	f := x.facts[fid]
	if f == nil {
		f = &facts{first: math.MaxInt, lastInside: -1, lastOpened: -1}
		x.facts[fid] = f
	}
	return f
}

func (x *index) nameOf(link tree.Link) *name {
	if n := x.byLink[link]; n != nil {
		return n
	}
	n := newName(link, x.history.recall(link), x.batch.Seen[link])
	if !n.seen.FID.IsZero() {
		x.factsOf(n.seen.FID).seenAt = n
	}
	x.byLink[link] = n
	x.names = append(x.names, n)
	return n
}

// hasOneName reports whether a file is sure to have had no second name during the batch.
func (x *index) hasOneName(fid format.FID) bool {
	f := x.factsOf(fid)
	if f.seenAt == nil {
		return false
	}
	return f.seenAt.seen.Dir || (!f.relinked && !f.seenAt.seen.Linked)
}

// ifPathIsSure returns the cause of an operation that may be hidden, or nil if a directory
// has moved since. The operation may then have come after that move.
func (x *index) ifPathIsSure(cause *event) *event {
	if cause == nil || x.precedesDirMove(cause) {
		return nil
	}
	return cause
}

// precedesDirMove reports whether a directory moves after an event, other than by that event.
func (x *index) precedesDirMove(e *event) bool {
	return e.index < x.lastDirMove || (e.index > x.lastDirMove && e.index < x.dirMovesEnd)
}

func (x *index) addEvents(events []Event) {
	latest := map[int32]*event{}
	for i, raw := range events {
		e := &event{Event: raw, index: i, prev: latest[raw.Thread], pending: raw.Mask & NameEvents}
		latest[e.Thread] = e
		if e.prev != nil {
			e.prev.next = e
		}
		x.noteFacts(e)
		x.events = append(x.events, e)
	}
}

func (x *index) noteFacts(e *event) {
	f := x.factsOf(e.FID)
	f.first = min(f.first, e.index)
	parent := x.factsOf(e.Link.Parent)
	parent.first = min(parent.first, e.index)
	if e.isDir() && e.has(movedTo|movedSelf) && !x.isAhead(e) {
		x.dirMovesEnd = e.index
	}
	switch {
	case e.has(NameEvents):
		e.name = x.nameOf(e.Link)
		e.name.events = append(e.name.events, e)
		e.name.mask |= e.Mask
		parent.lastInside = e.index
		if e.isDir() && e.has(movedFrom) && !x.isAhead(e) {
			x.lastDirMove = e.index
		}
	case e.Link.Name == "":
		f.moved = f.moved || e.has(movedSelf)
		f.relinked = f.relinked || e.has(linkCount)
		if e.has(deletedSelf) {
			f.end = e
		}
		if e.has(fanotify.Open) {
			f.lastOpened = e.index
		}
	case e.has(fanotify.Open) && f.first == e.index && e.Thread != 0:
		f.openedAs = e
	}
}

func (x *index) markWindowEnds() {
	for i, e := range slices.Backward(x.events) {
		e.windowEnd = i + 1
		if i+1 < len(x.events) && x.events[i+1].Window == e.Window {
			e.windowEnd = x.events[i+1].windowEnd
		}
	}
}

func (x *index) addToBurst(e *event) {
	if e.prev != nil && e.prev.burst.continuesWith(e) {
		e.burst = e.prev.burst
	} else {
		e.burst = &burst{partial: e.Thread == 0}
		x.bursts = append(x.bursts, e.burst)
	}
	b := e.burst
	if e.prev == nil {
		begun := x.history.unfinished[e.Thread]
		x.begun[e.Thread] = begun
		b.renaming = begun.Mask == movedFrom
		b.partial = b.partial || b.renaming
	}
	b.events = append(b.events, e)
	b.renaming = b.renaming || e.has(movedFrom)
	if x.isAhead(e) && !x.isAhead(b.events[0]) {
		b.split = true
		b.partial = true
	}
}

// findUnlinkedFiles pairs each deletion with the change of a link count just before it.
// Those two could belong to different operations only if the rest of both were hidden.
func (x *index) findUnlinkedFiles() {
	for thread, begun := range x.begun {
		if begun.Mask == linkCount {
			x.linking[thread] = begun.FID
		}
	}
	for _, b := range x.bursts {
		hidesNames := false
		for _, e := range b.events {
			if x.isAhead(e) || e.Thread == 0 || e.isOnly(deletedSelf) {
				continue
			}
			fid := x.linking[e.Thread]
			delete(x.linking, e.Thread)
			if x.unlinks(e, fid) {
				e.removes = fid
			} else if beginsLinkOrUnlink(e) && !hidesNames {
				x.linking[e.Thread] = e.FID
			}
			hidesNames = hidesNames || e.hides
		}
	}
}

// unlinks reports whether an event takes its name from the file whose link count has just changed.
func (x *index) unlinks(e *event, fid format.FID) bool {
	if e.isDir() {
		return false
	}
	if e.isOnly(deleted) {
		return true
	}
	// Even if the file was linked there first, it has lost the name.
	return e.isOnly(deleted|created) && x.factsOf(fid).end != nil && len(e.name.events) == 1
}

// beginsLinkOrUnlink reports whether an event changes a file's link count, and not by a rename.
func beginsLinkOrUnlink(e *event) bool {
	inRename := e.has(movedSelf) || e.prev.has(movedFrom|movedTo)
	return !e.isDir() && e.isSelf(linkCount) && !inRename
}

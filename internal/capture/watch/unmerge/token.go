package unmerge

import (
	"math"
	"math/bits"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	created   = unix.FAN_CREATE
	deleted   = unix.FAN_DELETE
	movedFrom = unix.FAN_MOVED_FROM
	movedTo   = unix.FAN_MOVED_TO
	arrivals  = created | movedTo
	leavings  = deleted | movedFrom
	// NameEvents are the events that give or take a name.
	NameEvents = arrivals | leavings

	counted     = unix.FAN_ATTRIB // on a file itself, its link count has changed
	movedSelf   = unix.FAN_MOVE_SELF
	deletedSelf = unix.FAN_DELETE_SELF
)

// token is an event, and what is known about it.
type token struct {
	Event
	index      int
	windowEnd  int    // the index after the last of its window
	prev, next *token // of the same thread
	burst      *burst

	// The rest is for an event on a name.
	name *name
	// hides says that its name is both given and taken in the window. Without that, only
	// a rename to the name can be repeated.
	hides    bool
	replaces bool       // a rename to its name may be hidden in it, of which no step tells
	pending  uint64     // those of its bits that no step has told yet
	removes  format.FID // the file that loses the name by its first operation, if that is sure

	rename *rename // one that is told at this place
}

// The questions about a token may be asked of nil, which is the event after a thread's last.

func (t *token) has(bits uint64) bool { return t != nil && t.Mask&bits != 0 }

func (t *token) isDir() bool { return t.has(unix.FAN_ONDIR) }

func (t *token) isSelf(bit uint64) bool { return t.has(bit) && t.Link.Name == "" }

// isOnly reports whether a bit is all that a token has. Its place is then that of the bit.
func (t *token) isOnly(bit uint64) bool { return t != nil && t.Mask&^unix.FAN_ONDIR == bit }

func (t *token) isSingle() bool { return bits.OnesCount64(t.Mask&NameEvents) == 1 }

// mayEndRename reports whether a token can be a part of a rename after the first.
func (t *token) mayEndRename() bool {
	return t.has(movedTo) || t.isSelf(movedSelf) || (t.isSelf(counted) && t.next.isSelf(movedSelf))
}

// burst is the events of one thread in one window: only they can hide each other. It goes
// on into the thread's next window if a rename may do so.
type burst struct {
	tokens   []*token
	renaming bool // it has the first half of a rename
	split    bool // it goes on into the look ahead
	partial  bool // some events of its renames may be missing, or another thread's
}

func (b *burst) goesOnWith(t *token) bool {
	if t.Window == t.prev.Window {
		return true
	}
	exchanges := t.has(movedFrom) && slices.ContainsFunc(b.tokens, func(to *token) bool { return to.has(movedTo) && to.Link == t.Link })
	return b.renaming && (exchanges || t.mayEndRename())
}

// facts is what the events and the look say of a file or directory.
type facts struct {
	first      int    // the index of the first event on it or in it
	lastInside int    // that of the last event on a name in it, or -1
	lastOpened int    // that of the last opening of a directory, or -1
	moved      bool   // it has FAN_MOVE_SELF
	counted    bool   // it has FAN_ATTRIB on itself
	guessed    bool   // it is a deleted directory whose home is likely, but not sure
	end        *token // its FAN_DELETE_SELF
	openedAs   *token // its first event, if that is an opening
	seenAt     *name  // where the look found it
	home       *name  // of a directory: its first name in the batch, until a step gives it that
}

func (s *story) factsOf(fid format.FID) *facts {
	f := s.facts[fid]
	if f == nil {
		f = &facts{first: math.MaxInt, lastInside: -1, lastOpened: -1}
		s.facts[fid] = f
	}
	return f
}

// hasOneName reports whether a file is sure to have had no second name during the batch.
func (s *story) hasOneName(fid format.FID) bool {
	f := s.factsOf(fid)
	return f.seenAt != nil && (f.seenAt.sight.Dir || (!f.counted && !f.seenAt.sight.Linked))
}

func newStory(h *History, b Batch) *story {
	s := &story{
		history: h, batch: b, end: len(b.Events), lastDirMove: -1,
		byLink: map[tree.Link]*name{}, facts: map[format.FID]*facts{}, tails: map[int32]Event{},
	}
	latest := map[int32]*token{}
	for i, e := range slices.Concat(b.Events, b.Ahead) {
		t := &token{Event: e, index: i, prev: latest[e.Thread], pending: e.Mask & NameEvents}
		latest[e.Thread] = t
		if t.prev != nil {
			t.prev.next = t
		}
		s.noteFacts(t)
		s.tokens = append(s.tokens, t)
	}
	for i, t := range slices.Backward(s.tokens) {
		t.windowEnd = i + 1
		if i+1 < len(s.tokens) && s.tokens[i+1].Window == t.Window {
			t.windowEnd = s.tokens[i+1].windowEnd
		}
	}
	for _, t := range s.tokens {
		s.addToBurst(t)
	}
	for _, n := range s.names {
		n.markHiding()
	}
	s.findUnlinkedFiles()
	return s
}

func (s *story) noteFacts(t *token) {
	for _, fid := range []format.FID{t.FID, t.Link.Parent} {
		f := s.factsOf(fid)
		f.first = min(f.first, t.index)
	}
	f := s.factsOf(t.FID)
	switch {
	case t.has(NameEvents):
		t.name = s.nameOf(t.Link)
		t.name.tokens = append(t.name.tokens, t)
		t.name.mask |= t.Mask
		s.factsOf(t.Link.Parent).lastInside = t.index
		if t.isDir() && t.has(movedFrom) && t.index < s.end {
			s.lastDirMove = t.index
		}
	case t.Link.Name == "":
		f.moved = f.moved || t.has(movedSelf)
		f.counted = f.counted || t.has(counted)
		if t.has(deletedSelf) {
			f.end = t
		}
		if t.has(unix.FAN_OPEN) {
			f.lastOpened = t.index
		}
	case t.has(unix.FAN_OPEN) && f.first == t.index && t.Thread != 0:
		f.openedAs = t
	}
}

func (s *story) addToBurst(t *token) {
	if t.prev != nil && t.prev.burst.goesOnWith(t) {
		t.burst = t.prev.burst
	} else {
		t.burst = &burst{partial: t.Thread == 0}
		s.bursts = append(s.bursts, t.burst)
	}
	b := t.burst
	if t.prev == nil {
		tail := s.history.tails[t.Thread]
		s.tails[t.Thread] = tail
		b.renaming = tail.Mask == movedFrom
		b.partial = b.partial || b.renaming
	}
	b.tokens = append(b.tokens, t)
	b.renaming = b.renaming || t.has(movedFrom)
	if t.index >= s.end && b.tokens[0].index < s.end {
		b.split, b.partial = true, true
	}
}

func (n *name) markHiding() {
	for rest := n.tokens; len(rest) > 0; {
		var mask uint64
		count := 0
		for ; count < len(rest) && rest[count].Window == rest[0].Window; count++ {
			mask |= rest[count].Mask
		}
		for _, t := range rest[:count] {
			t.hides = mask&arrivals != 0 && mask&leavings != 0
		}
		rest = rest[count:]
	}
	// An exchange reports that a name is left after it has been given again, perhaps a window later.
	for i, t := range n.tokens[1:] {
		if before := n.tokens[i]; before.burst == t.burst && (before.Mask|t.Mask)&(movedFrom|movedTo) == movedFrom|movedTo {
			before.hides, t.hides = true, true
		}
	}
}

// findUnlinkedFiles pairs each deletion with the change of a link count just before it.
// Those two could belong to different operations only if the rest of both were hidden.
func (s *story) findUnlinkedFiles() {
	s.counts = map[int32]format.FID{}
	for thread, tail := range s.tails {
		if tail.Mask == counted {
			s.counts[thread] = tail.FID
		}
	}
	for _, b := range s.bursts {
		hidesNames := false
		for _, t := range b.tokens {
			if t.index >= s.end || t.Thread == 0 || t.isOnly(deletedSelf) {
				continue
			}
			fid := s.counts[t.Thread]
			delete(s.counts, t.Thread)
			switch {
			case t.isDir():
			case t.isOnly(deleted):
				t.removes = fid
			case t.isOnly(deleted|created) && s.factsOf(fid).end != nil && len(t.name.tokens) == 1:
				t.removes = fid // Even if it was linked there first, it has lost the name.
			case t.isSelf(counted) && !t.has(movedSelf) && !hidesNames && !t.prev.has(movedFrom|movedTo):
				s.counts[t.Thread] = t.FID
			}
			hidesNames = hidesNames || t.hides
		}
	}
}

// keepTails remembers the operations that go on in the next batch.
func (s *story) keepTails() {
	for _, t := range s.tokens[:s.end] {
		if t.prev == nil {
			delete(s.history.tails, t.Thread)
		}
	}
	for thread, fid := range s.counts {
		s.history.keepTail(Event{Mask: counted, Thread: thread, FID: fid})
	}
	for _, e := range s.removing {
		s.history.keepTail(e)
	}
	for _, b := range s.bursts {
		if b.split {
			s.history.keepTail(Event{Mask: movedFrom, Thread: b.tokens[0].Thread})
		}
	}
}

package unmerge

import (
	"math/bits"
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
)

const (
	created   = fanotify.Create
	deleted   = fanotify.Delete
	movedFrom = fanotify.MovedFrom
	movedTo   = fanotify.MovedTo
	givesName = created | movedTo
	takesName = deleted | movedFrom
	// NameEvents are the events that give or take a name.
	NameEvents = givesName | takesName

	// These come on a file itself, where FAN_ATTRIB says that its link count has changed.
	linkCount   = fanotify.Attrib
	movedSelf   = fanotify.MoveSelf
	deletedSelf = fanotify.DeleteSelf
)

// event is an Event, and what the passes have found out about it. The questions about its
// mask may be asked of nil, which is the event before a thread's first and after its last.
type event struct {
	Event
	index      int
	windowEnd  int    // the index after the last of its window
	prev, next *event // of the same thread
	burst      *burst
	rename     *rename // one whose step belongs at this place

	// The rest is for an event on a name.
	name *name
	// hides says that its name is both given and taken in the window. Without that, only
	// a rename to the name can be repeated.
	hides bool
	// hidesRename says that a rename may be hidden in it for which there will be no step.
	hidesRename bool
	pending     fanotify.Mask // those of its bits that have had no step yet
	removes     format.FID    // the file that loses the name by its first operation, if that is sure
}

func (e *event) has(bits fanotify.Mask) bool { return e != nil && e.Mask.Has(bits) }

func (e *event) isDir() bool { return e.has(fanotify.OnDir) }

// isSelf reports whether the event is on a file itself, and has this bit.
func (e *event) isSelf(bit fanotify.Mask) bool { return e.has(bit) && e.Link.Name == "" }

// isOnly reports whether a bit is all that an event has. Its place is then that of the bit.
func (e *event) isOnly(bit fanotify.Mask) bool { return e != nil && e.Mask.IsOnly(bit) }

// isSingle reports whether the event has just one way of giving or taking its name.
func (e *event) isSingle() bool { return bits.OnesCount64(uint64(e.Mask&NameEvents)) == 1 }

// mayHide reports whether an operation of any kind can be hidden in the event.
func (e *event) mayHide() bool { return e.hides || e.hidesRename }

// mayEndRename reports whether an event can be a part of a rename after the first.
func (e *event) mayEndRename() bool {
	return e.has(movedTo) || e.isSelf(movedSelf) || (e.isSelf(linkCount) && e.next.isSelf(movedSelf))
}

// burst is the events of one thread in one window. It goes on into the thread's next window
// if a rename may do so.
type burst struct {
	events   []*event
	renaming bool // it has the first half of a rename
	split    bool // it goes on into the look-ahead
	partial  bool // some events of its renames may be missing, or another thread's
}

// continuesWith reports whether the thread's next event belongs to the burst.
func (b *burst) continuesWith(e *event) bool {
	if e.Window == e.prev.Window {
		return true
	}
	gaveName := func(earlier *event) bool { return earlier.has(movedTo) && earlier.Link == e.Link }
	mayExchange := e.has(movedFrom) && slices.ContainsFunc(b.events, gaveName)
	return b.renaming && (mayExchange || e.mayEndRename())
}

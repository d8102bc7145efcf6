package unmerge

import (
	"math/bits"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

const (
	created   = unix.FAN_CREATE
	deleted   = unix.FAN_DELETE
	movedFrom = unix.FAN_MOVED_FROM
	movedTo   = unix.FAN_MOVED_TO
	// NameEvents are the events that give or take a name.
	NameEvents = created | deleted | movedFrom | movedTo

	counted     = unix.FAN_ATTRIB // on a file itself, its link count has changed
	movedSelf   = unix.FAN_MOVE_SELF
	deletedSelf = unix.FAN_DELETE_SELF
)

// token is an event, and how far it has been explained.
type token struct {
	Event
	index      int
	next       *token // of the same thread
	previous   int    // the index of the thread's event before, or -1
	nextOnName *token
	windowEnd  int // the index after the last of its window

	name    *name      // set once an event on a name is reached
	pending uint64     // those of its NameEvents that no step has told yet
	begun   bool       // the operation that queued it is explained
	count   format.FID // the file whose link count the thread changed just before
}

// The questions about a token may be asked of nil, which is the event after a thread's last.

func (t *token) has(bits uint64) bool { return t != nil && t.Mask&bits != 0 }

func (t *token) isDir() bool { return t.has(unix.FAN_ONDIR) }

func (t *token) isOnName() bool { return t.has(NameEvents) }

func (t *token) isOnSelf() bool { return t != nil && t.Link.Name == "" }

func (t *token) isSelf(bit uint64) bool { return t.isOnSelf() && t.has(bit) }

// isSingle reports whether an event on a name has operations of only one kind.
func (t *token) isSingle() bool { return bits.OnesCount64(t.Mask&NameEvents) == 1 }

// opens reports whether the token is the opening of the name that another is on.
func (t *token) opens(other *token) bool { return t.has(unix.FAN_OPEN) && t.Link == other.Link }

// burst is what one thread has queued so far in this window. Only those events can
// hide its later operations.
type burst struct {
	last     *token
	arrivals []*token // those with FAN_MOVED_TO
	sources  []*token // those with FAN_MOVED_FROM that can hide one
	// murky says that some event on a name can hide an operation.
	murky   bool
	counted map[format.FID]bool // the files that have FAN_ATTRIB
	moved   map[format.FID]bool // the files that have FAN_MOVE_SELF
	strays  map[format.FID]bool // those of them whose rename has not been told
}

func newBurst() *burst {
	return &burst{counted: map[format.FID]bool{}, moved: map[format.FID]bool{}, strays: map[format.FID]bool{}}
}

// mayRefill reports whether the thread can have repeated an arrival with all events
// hidden. It must have moved that file before, to a name that it then left.
func (b *burst) mayRefill(to *token) bool {
	for _, t := range b.sources {
		if t.Link != to.Link && t.isDir() == to.isDir() && (t.has(movedTo) || len(t.name.tokens) > 1) {
			return true
		}
	}
	return false
}

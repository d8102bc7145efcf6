package watchtest

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
	"github.com/llfeed/llfeed/internal/tree"
)

// Event is a queued event.
type Event struct {
	Mask         fanotify.Mask
	Thread       int32
	FID          format.FID
	Link, Target tree.Link
	// Window counts the times that the kernel's queue had been emptied before.
	Window uint64
}

// mergesWith reports whether the kernel would take two events for repeats of each other.
func (e Event) mergesWith(other Event) bool {
	e.Mask &= fanotify.OnDir
	other.Mask &= fanotify.OnDir
	return e == other
}

// Queue has the events that the watch has not yet taken, whether or not it has read them
// from the kernel.
type Queue struct {
	// Thread is the cause of the events that are added from now on.
	Thread int32
	// MergeDepth is how many queued events the kernel tries to merge a new one with.
	MergeDepth int
	// ReadsNow, if set, says whether the kernel's queue is emptied just before an event.
	ReadsNow func() bool
	// Anonymous puts all threads outside the reader's pid namespace.
	Anonymous bool

	events []Event
	window uint64
}

// Add queues an event, or merges it into one that the kernel still has.
func (q *Queue) Add(e Event) {
	if q.ReadsNow != nil && q.ReadsNow() {
		q.window++
	}
	e.Thread = q.Thread
	e.Window = q.window
	recent := q.events[max(len(q.events)-q.MergeDepth, 0):]
	if i := slices.IndexFunc(recent, e.mergesWith); i >= 0 {
		recent[i].Mask |= e.Mask
		return
	}
	q.events = append(q.events, e)
}

// Drain returns all events, and ends the window.
func (q *Queue) Drain() []Event {
	events := q.events
	if q.Anonymous {
		for i := range events {
			events[i].Thread = 0
		}
	}
	q.events = nil
	q.window++
	return events
}

package reconcile

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	// NameEvents give or take a name.
	NameEvents = fanotify.Create | fanotify.Delete | fanotify.Rename
	// OpenFileEvents come through an open file, and say nothing of interest about a directory.
	OpenFileEvents = fanotify.Open | fanotify.Access | fanotify.Close
)

// Process is the cause of some events.
type Process interface {
	// Caller describes the process. It is called for every entry, and only for those.
	Caller() format.Caller
}

// Event is one or several merged operations of one process on one file.
type Event struct {
	Mask    fanotify.Mask
	FID     format.FID
	Link    tree.Link // the name, or a rename's source; zero if the event names none
	Target  tree.Link // a rename's destination
	Process Process   // nil if it had ended
	Window  uint64    // how often the kernel's queue had been empty before
	PID     int32     // a thread's id on a kernel without FAN_RENAME

	// Notes is zero in an event that comes from a Queue.
	Notes Notes

	// What follows holds within one round.
	file       *file
	from, onto *name   // the names that the file left and got
	partner    *Event  // the second half of an exchange
	usedUnder  []*file // the directories that have it among their uses
	due        bool    // it belongs to this round, and not to the look-ahead
}

// Notes is what one round has found out about an event, and a later one must still know.
type Notes struct {
	// Inferred is set if the event is not the kernel's, but a step of package unmerge.
	Inferred *Inference
	// Replaced is the file that a rename has replaced, or zero.
	Replaced format.FID
	// OfReplaced says that the event's FAN_ATTRIB is only the lost link of such a file.
	OfReplaced bool
	// Done says that the event has been replayed, and Created that its FAN_CREATE has.
	Done, Created bool
}

// Inference is what a step of package unmerge says beyond an event of the kernel's.
type Inference struct {
	// Uncertain says that it stands in for operations that cannot be established.
	Uncertain bool
	// Ambiguous says that a directory may have moved from or to the event's name.
	Ambiguous bool
	// Candidates says that the event's directory was deleted under one of these names.
	Candidates []tree.Link
}

// Caller says who caused an event. For nil, that is unknown.
func (e *Event) Caller() format.Caller {
	if e == nil {
		return format.UnknownCaller()
	}
	if e.Process == nil {
		return process.Anonymous(uint32(e.PID))
	}
	return e.Process.Caller()
}

// IsUseOfDir reports whether the event is only about opening, listing or closing a directory.
func (e *Event) IsUseOfDir() bool { return e.isDir() && e.Mask&^(OpenFileEvents|fanotify.OnDir) == 0 }

func (e *Event) has(bits fanotify.Mask) bool { return e.Mask.Has(bits) }

func (e *Event) isDir() bool { return e.has(fanotify.OnDir) }

// isNameless reports whether the event is on a file itself, and not on one of its names.
func (e *Event) isNameless() bool { return e.Link.Name == "" }

func (e *Event) isInferred() bool { return e.Notes.Inferred != nil }

func (e *Event) isUncertain() bool { return e.isInferred() && e.Notes.Inferred.Uncertain }

// isMergedDelete reports whether the event has a deletion and more. The deletion may then
// have happened later than the event's place in the queue.
func (e *Event) isMergedDelete() bool {
	return e.has(fanotify.Delete) && !e.Mask.IsOnly(fanotify.Delete)
}

package unmerge

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
	"github.com/llfeed/llfeed/internal/tree"
)

// Event is a fanotify event. One on a name has no FID, one on a file itself has no Link,
// and the use of a file under a name has both.
type Event struct {
	Mask fanotify.Mask
	// Thread is zero for all threads outside the reader's pid namespace.
	Thread int32
	FID    format.FID
	Link   tree.Link
	// Window numbers the times between two moments at which the queue was empty.
	Window uint64
}

// Lookup is what the look found under a name.
type Lookup struct {
	Exists bool
	Dir    bool
	// Linked says that the file has other names too.
	Linked bool
	// FID is zero for a btrfs subvolume, which is no part of the tree.
	FID format.FID
}

// Batch is some whole windows of events, and a look that followed them.
type Batch struct {
	Events []Event
	// Seen has each name that Events give or take.
	Seen map[tree.Link]Lookup
	// Removed has those of the names' directories that the look found to be deleted.
	Removed map[format.FID]bool
	// Ahead is all that was queued after Events, until the changes that the look may
	// have met were complete. The next batch must begin with these.
	Ahead []Event
}

// SplitsRename reports whether a rename may begin in Events and end in Ahead. Explain
// could prove nothing of that thread's renames, so a longer batch is better.
func (b Batch) SplitsRename() bool {
	if len(b.Ahead) == 0 {
		return false
	}
	return slices.ContainsFunc(newIndex(&History{}, b).bursts, func(b *burst) bool { return b.split })
}

// Kind is what a Step says.
type Kind uint8

const (
	// Pass hands on the event Cause, which changes no name.
	Pass Kind = iota
	// Create gives the file the name Link.
	Create
	// Delete takes the name Link from the file.
	Delete
	// Rename moves the file from Link to Target. Replaced is the file that was there, if known.
	Rename
	// Ambiguous says that a directory may have moved from or to Link, in a way that is not known.
	Ambiguous
	// Gone says that the directory was deleted under one of the names in Candidates. If the
	// step is uncertain, so are the paths of all that was done inside.
	Gone
)

// NoCause is the Cause of a step that no thread is known to have done.
const NoCause = -1

// Step is one operation, or one statement about what is not known.
type Step struct {
	Kind Kind
	// Cause is the index of an event of the thread that did it, or NoCause.
	Cause         int
	FID, Replaced format.FID
	Dir           bool
	Link, Target  tree.Link
	Candidates    []tree.Link
	// Uncertain marks a step that stands in for operations that cannot be established.
	Uncertain bool
}

// Unknown is the FID in a step about a file that could not be identified. It opens none.
var Unknown = format.FID{Ver: 1}

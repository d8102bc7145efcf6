// Package unmerge works out operations from the events of a kernel without FAN_RENAME.
// It makes no system call.
//
// There, an event on a name gives a thread, a directory and the name, but no file, and
// nothing ties the halves of a rename together. The file shows only in the events that
// its thread queues before and after, in this order:
//
//	open(O_CREAT)  CREATE(name)  OPEN(name, file)
//	mkdir, symlink CREATE(name)
//	link           ATTRIB(file)  CREATE(name)
//	unlink         ATTRIB(file)  DELETE(name)
//	rmdir          DELETE(name), with DELETE_SELF(directory) once nobody holds that
//	rename         MOVED_FROM(old)  MOVED_TO(new)  ATTRIB(replaced file)  MOVE_SELF(file)
//	exchange       two renames, which replace nothing
//
// An event may be merged into a queued one of the same thread with the same things in
// parentheses, and then only adds its bit there. Such an event is called hidden here.
// So an event's place in the queue is that of its first operation. Each further bit
// stands for a later one, and any of them may have been repeated. Nothing merges across
// a moment at which the queue was empty.
//
// A batch is explained in four passes:
//
//  1. token.go links the events by thread and by name, and marks those that can hide any.
//  2. rename.go pairs the halves of renames, where all other partners can be ruled out.
//  3. removal.go finds the names of the directories that are gone, in the same way.
//  4. story.go goes through the events, and tells what they prove. It keeps track of
//     which file has each name by the steps so far. Where an event or a look at the name
//     shows another, steps flagged as uncertain lead there.
//
// Such steps will not do for the move of a directory, which other paths depend on. One
// that cannot be proved is a Tangle.
package unmerge

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// Event is a fanotify event. One on a name has no FID, one on a file itself has no Link,
// and the use of a file under a name has both.
type Event struct {
	Mask uint64
	// Thread is zero for all threads outside the reader's pid namespace.
	Thread int32
	FID    format.FID
	Link   tree.Link
	// Window numbers the times between two moments at which the queue was empty.
	Window uint64
}

// Sight is what a look found under a name.
type Sight struct {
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
	Seen map[tree.Link]Sight
	// Removed has those of the names' directories that the look found to be deleted.
	Removed map[format.FID]bool
	// Ahead is all that was queued after Events, until the changes that the look may
	// have met were complete. The next batch must begin with these.
	Ahead []Event
}

// Kind is what a Step says.
type Kind uint8

// The kinds.
const (
	// Pass hands on the event Cause, which changes no name.
	Pass Kind = iota
	// Create gives the file the name Link.
	Create
	// Delete takes the name Link from the file.
	Delete
	// Rename moves the file from Link to Target. Other is the file that it replaces, if known.
	Rename
	// Tangle says that a directory may have moved from or to Link, in a way that is not known.
	Tangle
	// Gone says that the directory was deleted under one of the names in Among. If the
	// step is uncertain, so are the paths of all that was done inside.
	Gone
)

// Step is one operation, or one statement about what is not known.
type Step struct {
	Kind Kind
	// Cause is the index of an event of the thread that did it, or -1.
	Cause        int
	FID, Other   format.FID
	Dir          bool
	Link, Target tree.Link
	Among        []tree.Link
	// Uncertain marks a step that stands in for operations that cannot be told.
	Uncertain bool
}

// Unknown is the FID in a step about a file that could not be identified. It opens none.
var Unknown = format.FID{Ver: 1}

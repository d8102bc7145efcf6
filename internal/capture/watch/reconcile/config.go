package reconcile

import (
	"errors"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/unmerge"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/tree"
)

// MaxQueued bounds a round's look-ahead. A Queue should hold no more than this either.
const MaxQueued = 64 << 10

var (
	// ErrOverflow is the cause of a gap for events that did not fit into a queue.
	ErrOverflow = errors.New("events came faster than they could be recorded")
	// ErrUnreachable says that a directory exists, but not below the Layout's Top.
	ErrUnreachable = errors.New("the directory is outside the mount")

	errNoPath   = errors.New("the path of a change could not be established")
	errDirOrder = errors.New("the order of some directory moves could not be established")
)

// Config is all that a Reconciler sees of the world.
type Config struct {
	Layout     Layout
	Queue      Queue
	Tree       Tree
	FileSystem FileSystem
	Log        Log
	Filesets   Filesets
	// WithoutRename says that the kernel lacks FAN_RENAME, and gives the events that package
	// unmerge describes.
	WithoutRename bool
}

// Layout has the directories whose places are known without a look.
type Layout struct {
	// Root is the top of the watched tree.
	Root     format.FID
	RootPath string
	// Top is the highest directory of the file system that can be reached. It may be Root.
	Top     format.FID
	TopPath string
	// State is the server's state directory, or zero if that is on another file system.
	State format.FID
}

// Queue is the source of events.
type Queue interface {
	// Take removes and returns all events up to now. The events become the caller's.
	Take() Batch
	// Peek returns what Take would, or why those events are lost, and keeps them for Take.
	Peek() ([]*Event, error)
	// Wait gives operations that are under way some time to queue their events.
	Wait(time.Duration)
}

// Batch is the events between two moments at which the kernel's queue was empty.
type Batch struct {
	Events []*Event
	// Through is a time before which no event is left in the queue.
	Through format.Time
	// Lost says why events are missing. The batch then has none at all.
	Lost error
	// Processes, unless it is nil, is released once no event's Process will be asked again.
	Processes interface{ Release() }
}

// Tree answers questions about the files in the watched tree. Its methods are those of
// tree.Tree, and give the same errors for what is gone.
type Tree interface {
	Stat(fid format.FID) (tree.File, error)
	Readlink(fid format.FID) (string, error)
	Locate(fid format.FID, effort tree.Effort) (tree.File, []tree.Place, error)
	Holds(link tree.Link, fid format.FID) bool
	Reserved(dir format.FID, name string) bool
	// Hint notes a name of a file, for Locate.
	Hint(fid format.FID, link tree.Link)
}

// FileSystem answers questions about names anywhere below the Layout's Top. A directory
// that is outside the tree now may have been inside at an event.
type FileSystem interface {
	// FIDAt returns the file that has a name.
	FIDAt(link tree.Link) (format.FID, error)
	// LookUp adds to seen what has each of some names in a directory. It also reports
	// whether the directory is deleted, and only kept open.
	LookUp(dir format.FID, names []string, seen map[tree.Link]unmerge.Lookup) (removed bool, err error)
	// LinkOfDir returns the name that a directory has.
	LinkOfDir(dir format.FID) (tree.Link, error)
	// ParentOf returns the directory that holds another, or held it until its removal.
	// It may give ErrUnreachable.
	ParentOf(dir format.FID) (format.FID, error)
	// AwaitChanges returns once every change to a directory that has begun is in the Queue.
	AwaitChanges(dir format.FID) error
}

// Log takes the entries. It must not keep the events that it is given, as they are reused.
type Log interface {
	// Wants reports whether any consumer has one of these bits in its mask.
	Wants(mask format.Mask) bool
	// Selective reports whether any consumer wants only some of the files.
	Selective() bool
	// Record writes all of the steps or none.
	Record(steps []changelog.Step) error
	// RecordCrossing writes a rename into or out of the tree.
	RecordCrossing(rename *changelog.Event, inwards bool) error
	// RecordGap tells every consumer that the changes since some time went unseen.
	RecordGap(since format.Time, cause error) error
	// HasRoom reports whether a log that has refused entries could take a gap now.
	HasRoom() bool
	// SetBehind says that the changes since some time may not be recorded yet.
	SetBehind(since format.Time)
}

// Filesets keeps the marks by which a single file is a member of a fileset, or is pruned.
type Filesets interface {
	// Marked returns the files that have a mark, each with the path that it had then.
	Marked() map[format.FID]string
	// Find returns the file that has the marks of one of those now, and its name. The name
	// is zero if none is known.
	Find(fid format.FID, path string) (format.FID, tree.Link, error)
	// PrepareTakeover passes the marks of a file to one that is renamed over it. It returns
	// nil if there are none.
	PrepareTakeover(replaced, heir format.FID) (Takeover, error)
}

// Takeover is a passing of marks that waits for its rename to be recorded.
type Takeover interface {
	Finish(renamed, lastLink bool) error
}

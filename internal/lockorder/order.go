// Package lockorder states the order in which a server takes its locks, and checks it.
//
// Every lock that is held across a call into another package has a rank here. A goroutine
// takes locks in the order of the list below, and never takes one twice unless its rank
// says so. Any other lock is a leaf: it is a plain sync.Mutex, and whoever holds it takes
// no lock that has a rank.
//
// A program that is built with the tag "lockcheck", as those of the tests are, panics at the
// first lock that is taken out of order, whether or not that would have deadlocked this
// time. In any other build Mutex and RWMutex are those of package sync, and cost nothing more.
package lockorder

// order lists the ranks, the outermost first.
var order = []Rank{
	Apply{},
	Rollback{},
	Cursors{},
	Gate{},
	Node{},
	Segments{},
	UndoCommit{},
	UndoState{},
	SegmentList{},
	Reclaim{},
	Commit{},
	Log{},
}

type (
	// Apply keeps users out of a mount while a replica applies a batch to it.
	Apply struct{ rank }

	// Rollback is held over a rollback or a batch, and over whatever would take their undo
	// images away.
	Rollback struct{ rank }

	// Cursors is held over each change to the replicas' cursors.
	Cursors struct{ rank }

	// Gate keeps paths and fileset membership still. Each operation holds it shared, from
	// working out its path until its entry is recorded. Whatever changes many paths or the
	// consumers holds it alone. It is taken through the methods of changelog.Log.
	Gate struct{ rank }

	// Node serialises the operations on one file of a mount, so that its entries are in the
	// order of the events. A rename holds two, which it takes in the order of their ids.
	Node struct{ rank }

	// Segments keeps undo's segments on the disk. An operation holds it shared from its
	// images to its end, and dropping a segment holds it alone.
	Segments struct{ rank }

	// UndoCommit is held while the state of undo and the cursors is committed.
	UndoCommit struct{ rank }

	// UndoState guards the filesets' horizons.
	UndoState struct{ rank }

	// SegmentList guards the list of undo's segments, and their sizes.
	SegmentList struct{ rank }

	// Reclaim is held while consumed records are cancelled.
	Reclaim struct{ rank }

	// Commit is held while an epoch is made durable.
	Commit struct{ rank }

	// Log guards the consumers, intents and open epoch of the changelog, and is held over each append.
	Log struct{ rank }
)

// Rank is a place in the order.
type Rank interface {
	// nests reports whether a goroutine may hold several locks of this rank.
	nests() bool
}

// rank gives a Rank its defaults.
type rank struct{}

func (rank) nests() bool { return false }
func (Node) nests() bool { return true }

// Package lockorder states the order in which a server takes its locks, and checks it.
//
// The locks that order work across packages have a rank here. A goroutine takes them in the
// order of the list below, and never takes two of one rank, except for Node. Any other lock
// is a plain sync.Mutex that one type keeps to itself, and its comment says what it guards.
//
// There is a second rule: no lock that writers wait for is held across a commit of the store,
// which takes two syncs of the disk. An operation may commit for its own sake, as when a
// file inherits the marks of a fileset. It then holds only the locks of an operation.
//
// A program that is built with the tag "lockcheck", as those of the tests are, panics at the
// first breach of either rule, whether or not that would have done harm this time. In any other
// build Mutex and RWMutex are those of package sync, and cost nothing more.
package lockorder

// order lists the ranks, the outermost first.
var order = []Rank{
	Lifecycle{},
	Cluster{},

	Links{},
	PermitCommand{},
	LinkSession{},
	Renewal{},

	Definitions{},
	Bypass{},
	Batch{},
	Apply{},
	LinkRecord{},
	Backlog{},
	Rollback{},
	Cursors{},
	FeedSession{},
	Feed{},
	FeedScan{},
	WatchRound{},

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

// These are held by administrators' calls and by background work.
type (
	// Lifecycle is held over all of a start, a stop or a restart. A stop waits under it for the
	// calls that are under way, so no call may wait for it while it counts as one of those.
	Lifecycle struct{ background }

	// Cluster is held over each change to the definitions that several servers share.
	Cluster struct{ background }

	// Links is held while a replica is added, joined or removed. A removal waits under it for
	// the link's session to end.
	Links struct{ background }

	// PermitCommand is held on a replica over the taking or the release of the permit.
	PermitCommand struct{ background }

	// LinkSession is held on a master by the connection of a replica that is at work.
	LinkSession struct{ background }

	// Renewal is held on a replica while it renews the permit's lease.
	Renewal struct{ background }

	// Definitions is held over each change to filesets, feeds and undo, over each rollback, and
	// by whatever must not overlap those.
	Definitions struct{ background }

	// Bypass is held while the ways around a mount are looked for, and what is found is recorded.
	Bypass struct{ background }

	// Batch is held while a link's batch is applied, so that neither the end of a permit nor the
	// removal of the link falls inside one.
	Batch struct{ background }

	// Apply keeps users out of a mount while a batch or a move changes it. A batch holds it across
	// its commits on purpose: until the last of them it may be taken back, and so must not be seen.
	Apply struct{ background }

	// LinkRecord orders the changes to a link's stored record, and the events of its permit.
	LinkRecord struct{ background }

	// Backlog is held while the changes that a replica has yet to confirm are read.
	Backlog struct{ background }

	// Rollback is held over a rollback or a batch, and over whatever would take their undo images
	// away. A writer takes it only once it has found the disk full, to wait for room.
	Rollback struct{ background }

	// Cursors is held over each change to the replicas' cursors.
	Cursors struct{ background }

	// FeedSession is held over each call of a feed's reader.
	FeedSession struct{ background }

	// Feed guards who reads a feed.
	Feed struct{ background }

	// FeedScan is held while a feed's oldest entries are looked at, to expire or clear them.
	FeedScan struct{ background }

	// WatchRound is held while a watch turns the events that it has read into entries.
	WatchRound struct{ background }

	// UndoCommit is held while the state of undo and the cursors is committed. A writer takes it
	// only when it needs a commit itself.
	UndoCommit struct{ background }
)

// These are the locks of an operation, which holds them from its start to its entry.
type (
	// Gate keeps paths and fileset membership still. Each operation holds it shared. Whatever
	// changes many paths or the consumers holds it alone. It is taken through the methods of changelog.Log.
	Gate struct{ operation }

	// Node serialises the operations on one file of a mount, so that its entries are in the
	// order of the events. A rename holds two, which it takes in the order of their ids.
	Node struct{ operation }

	// Segments keeps undo's segments on the disk. An operation holds it shared, and dropping a
	// segment holds it alone.
	Segments struct{ operation }
)

// Any operation may have to wait for these.
type (
	// UndoState guards the filesets' horizons.
	UndoState struct{ contended }

	// SegmentList guards the list of undo's segments, and their sizes.
	SegmentList struct{ contended }

	// Reclaim is held while consumed records are cancelled.
	Reclaim struct{ contended }

	// Commit is held while an epoch is made durable.
	Commit struct{ contended }

	// Log guards the consumers, intents and open epoch of the changelog, and is held over each append.
	Log struct{ contended }
)

// Rank is a place in the order.
type Rank interface {
	// mayCommit reports whether the store may commit under such a lock.
	mayCommit(forOperation bool) bool
}

// Each Rank is of one of these three kinds.
type (
	background struct{}
	operation  struct{}
	contended  struct{}
)

func (background) mayCommit(bool) bool             { return true }
func (operation) mayCommit(forOperation bool) bool { return forOperation }
func (contended) mayCommit(bool) bool              { return false }

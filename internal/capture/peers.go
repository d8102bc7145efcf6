package capture

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// Term numbers an unbroken time in which this volume held a permit. It is 0 outside of one.
type Term uint64

// Peers is what a back end with the ability HostsPeers asks about the volumes that share its files.
type Peers interface {
	// IsReplica reports whether the files usually change at another volume's word.
	IsReplica() bool

	// Guarding reports whether any change may be refused. It turns true only while the
	// log's operations are paused.
	Guarding() bool
	// MayName gives EROFS unless a name may pass from one file to another. Either may be zero.
	MayName(place tree.Place, files ...format.FID) error
	// MayChange gives EROFS unless a file may be changed.
	MayChange(fid format.FID, place tree.Place, linked bool) (Term, error)
	// Term returns the latest term, whether or not that has ended.
	Term() Term

	// Torn reports whether the tree has half of a batch, which could not be taken back.
	Torn() bool

	// Following reports whether a master can be asked now. The calls below wait for it.
	Following() bool
	// Await returns once the changes to a file, or to a name, have arrived. Either may be zero.
	Await(fid format.FID, link tree.Link)
	// Stale reports whether Size may know better than the file.
	Stale(fid format.FID) bool
	Size(fid format.FID) (size int64, known bool)
}

// IOEpoch numbers the time from a file's first open for writing to its last close. A
// later one has a greater number.
type IOEpoch uint64

// PeerHost is what a Capture also is if its back end has the ability HostsPeers.
type PeerHost interface {
	// Files returns what replicas and moves work through.
	Files() SharedFiles
}

// SharedFiles is a volume's files, as the work with other volumes may use them.
type SharedFiles interface {
	// WithoutUsers keeps users out while change runs, so that they see all of it or none.
	WithoutUsers(change func(restore.Mount) error) error
	// AwaitRefresh returns once the kernel caches no page from before the last such change.
	AwaitRefresh()
	// MayName gives EROFS for a name that only another volume may change now.
	MayName(place tree.Place, files ...format.FID) error

	// Flush records every operation that finished before the call.
	Flush() error
	// WriteMappings makes the kernel write out what users have changed through shared mappings.
	WriteMappings()
	// MayBeMapped reports whether the kernel could hold changes to a file that it has not written out.
	MayBeMapped(fid format.FID) bool

	// IsOpenForWriting reports whether any user has a file open for writing.
	IsOpenForWriting(fid format.FID) bool
	// IOEpochs returns the files that are open for writing, and a channel that is closed when
	// that changes. New files count from the first call with sending set.
	IOEpochs(sending bool) (map[format.FID]IOEpoch, <-chan struct{})
	// IOEpochOf returns a file's open I/O epoch, or else a number that none of its past ones exceeds.
	IOEpochOf(fid format.FID) (epoch IOEpoch, open bool)
}

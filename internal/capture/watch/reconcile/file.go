package reconcile

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/unmerge"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
	"github.com/llfeed/llfeed/internal/tree"
)

// name is a name in a directory that a round has met.
type name struct {
	link     tree.Link
	events   []*Event
	searched int // how many of them eventAfter has passed

	// These are the view's.
	known  bool  // false until an event has shown what has the name
	holder *file // nil if the name is free

	// leftBy is the last file to have left the name. The verifier keeps it or, where there
	// is none, the inferredReplayer, which counts only deletions.
	leftBy *file
	// contested says that a rename to the name may have been merged away.
	contested bool
}

// eventAfter returns the event on this name that follows e. Calls must go forward.
func (n *name) eventAfter(e *Event) *Event {
	n.searched += slices.Index(n.events[n.searched:], e)
	if n.searched+1 == len(n.events) {
		return nil
	}
	return n.events[n.searched+1]
}

// isKnownToLack reports whether the view has the name free, or with another file.
func (n *name) isKnownToLack(f *file) bool { return n.known && n.holder != f }

// release frees the name, without an entry.
func (n *name) release() {
	if f := n.holder; f != nil {
		f.names = without(f.names, n)
		n.holder = nil
	}
}

// file is a file or directory that a round has met.
type file struct {
	fid format.FID
	dir bool

	// These are the timeline's.
	events     []*Event    // those on its names; nextEvent drops the ones that are done
	replacedBy *Event      // the rename that has replaced it
	candidates []tree.Link // of a deleted directory: the names that it may have had

	// These are the verifier's.
	listed   bool    // it is among the files whose names the round changes
	relinked bool    // its link count changes in the round
	ends     bool    // it ceases to exist in the round
	doubted  bool    // merging may have hidden a change to its names
	visited  []*name // if it is doubted: the names that its events mention
	final    []*name // those of visited that it has as the round ends

	// These are the view's.
	names    []*name
	deferred []*Event // deletions that happened later than their events say
	contents []*name  // of a directory: the names that doubted files have had in it
	moving   bool     // the view is making way for its rename

	// uses is the useReporter's. It has what was done to the files below a directory.
	uses []use

	// These are the inspector's.
	looked bool
	state  *tree.File // nil if it is gone
}

// isUnidentified reports whether package unmerge could not tell which file this is.
func (f *file) isUnidentified() bool { return f != nil && f.fid == unmerge.Unknown }

// reportedFID returns what an entry may say of a file: zero if it is unidentified.
func (f *file) reportedFID() format.FID {
	if f.isUnidentified() {
		return format.FID{}
	}
	return f.fid
}

// nextEvent returns the file's next event in the round, if any.
func (f *file) nextEvent() *Event {
	for len(f.events) > 0 && f.events[0].Notes.Done {
		f.events = f.events[1:]
	}
	if len(f.events) == 0 || !f.events[0].due {
		return nil
	}
	return f.events[0]
}

// destination returns a name that the file is yet to have after leaving one, and that no
// event gives it. If there is any, it must have left by a rename, and was not deleted.
func (f *file) destination(leaving *name) *name {
	lacks := func(n *name) bool { return n == leaving || n.isKnownToLack(f) }
	if e := f.nextEvent(); e != nil {
		if !e.has(fanotify.Create) && lacks(e.from) {
			return e.from
		}
		return nil
	}
	if i := slices.IndexFunc(f.final, lacks); i >= 0 {
		return f.final[i]
	}
	elsewhere := slices.IndexFunc(f.deferred, func(e *Event) bool { return e.from.holder != f })
	if elsewhere >= 0 && f.deferredAt(leaving) == nil {
		return f.deferred[elsewhere].from
	}
	return nil
}

// deferredAt returns the deferred deletion of one of the file's names, if there is one.
func (f *file) deferredAt(n *name) *Event {
	if i := slices.IndexFunc(f.deferred, func(e *Event) bool { return e.from == n }); i >= 0 {
		return f.deferred[i]
	}
	return nil
}

// spareName returns a name that the file has in the view and does not keep, if any.
func (f *file) spareName() *name {
	for _, n := range slices.Backward(f.names) {
		if !slices.Contains(f.final, n) {
			return n
		}
	}
	return nil
}

// maxRelinked bounds a relinkedFiles. An element matters only until the event that follows it.
const maxRelinked = 4096

// relinkedFiles has the files whose link count has changed lately. Nothing else tells a hard
// link from a new file.
type relinkedFiles map[format.FID]struct{}

func (r relinkedFiles) add(fid format.FID) {
	if len(r) >= maxRelinked {
		clear(r)
	}
	r[fid] = struct{}{}
}

func (r relinkedFiles) has(f *file) bool {
	_, has := r[f.fid]
	return has
}

// existedBefore reports whether a file that is about to get a name is known not to be new.
func (r relinkedFiles) existedBefore(f *file) bool { return r.has(f) || len(f.names) > 0 }

func without[T comparable](list []T, item T) []T {
	return slices.DeleteFunc(list, func(other T) bool { return other == item })
}

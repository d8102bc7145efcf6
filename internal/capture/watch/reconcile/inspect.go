package reconcile

import (
	"errors"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/unmerge"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	// maxScans is how many scans of the tree a round may make before a gap is cheaper.
	maxScans = 4
	// maxFound bounds a foundNames.
	maxFound = 16 << 10
)

// foundNames has a name for each file that was opened by its handle, or zero if the file is
// outside the tree.
type foundNames map[format.FID]tree.Link

// inspector makes a round's looks. That a file is gone is an answer, and any other error
// fails the round.
type inspector struct {
	tree    Tree
	fs      FileSystem
	failure *failure
	found   foundNames
	scans   int
}

// stat returns a file's attributes at the round's first look at it, or nil if it is gone.
func (in *inspector) stat(f *file) *tree.File {
	if f.looked {
		return f.state
	}
	f.looked = true
	state, err := in.tree.Stat(f.fid)
	in.failure.setUnlessAbsent(err)
	if err == nil {
		f.state = &state
	}
	return f.state
}

// isDeleted reports whether a file has no name left.
func (in *inspector) isDeleted(f *file) bool {
	state := in.stat(f)
	return state == nil || state.Nlink == 0
}

func (in *inspector) readlink(f *file) string {
	target, err := in.tree.Readlink(f.fid)
	in.failure.setUnlessAbsent(err)
	return target
}

// knownPlaces returns those places of a file that take no scan to find.
func (in *inspector) knownPlaces(f *file) []tree.Place {
	_, places, _ := in.tree.Locate(f.fid, tree.Known) // It may know none.
	return places
}

// hasName reports whether a file has a name now.
func (in *inspector) hasName(f *file, link tree.Link) bool {
	fid, err := in.fs.FIDAt(link)
	in.failure.setUnlessAbsent(err)
	return fid == f.fid
}

// awaitChanges returns once every change to a directory that has begun is in the queue.
func (in *inspector) awaitChanges(dir format.FID) {
	in.failure.setUnlessAbsent(in.fs.AwaitChanges(dir))
}

// lookUp adds what has some names in a directory to a batch. When it returns, every change
// that it may have seen is in the queue.
func (in *inspector) lookUp(dir format.FID, names []string, b *unmerge.Batch) {
	removed, err := in.fs.LookUp(dir, names, b.Seen)
	in.failure.setUnlessAbsent(err)
	gone := tree.IsGone(err)
	b.Removed[dir] = removed || gone
	if !gone {
		in.awaitChanges(dir)
	}
}

// lookAtDir returns where a directory is now. When it returns, any move or removal that it
// may have seen is in the queue, unless the directory's zone is unknown.
func (in *inspector) lookAtDir(fid format.FID) dir {
	link, err := in.fs.LinkOfDir(fid)
	if err == nil {
		in.awaitChanges(link.Parent)
		return dir{link: link}
	}
	in.failure.setUnlessAbsent(err)
	parent, err := in.fs.ParentOf(fid)
	if errors.Is(err, ErrUnreachable) {
		return dir{zone: zoneUnreachable}
	}
	in.failure.setUnlessAbsent(err)
	if err == nil { // Its removal may be under way.
		in.awaitChanges(parent)
	}
	return dir{zone: zoneUnknown}
}

// findName finds a name for a file that was opened by its handle, as an NFS server does.
func (in *inspector) findName(fid format.FID) (tree.Link, bool) {
	link, known := in.found[fid]
	if known && (link.Name == "" || in.tree.Holds(link, fid)) {
		return link, link.Name != ""
	}
	f, places, err := in.tree.Locate(fid, tree.Known)
	if tree.IsGone(err) && f.Nlink > 0 {
		in.scans++
		if in.scans > maxScans {
			in.failure.set(errNoPath)
			return tree.Link{}, false
		}
		_, places, err = in.tree.Locate(fid, tree.OneName)
	}
	in.failure.setUnlessAbsent(err)
	link = tree.Link{}
	if len(places) > 0 {
		link = places[0].Link()
	}
	if len(in.found) >= maxFound {
		clear(in.found)
	}
	in.found[fid] = link
	return link, link.Name != ""
}

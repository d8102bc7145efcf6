package reconcile

import (
	"maps"
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/unmerge"
	"github.com/llfeed/llfeed/internal/tree"
)

// Memory is what earlier events have shown, and a look at the tree could no longer tell. It
// is plain data, for the program that takes over at a restart.
type Memory struct {
	Recorded format.Time
	// Ahead has the events that were taken from the Queue, and are not yet recorded.
	Ahead []*Event
	// Dirs has the oldest first. A directory can be listed twice, and the later counts.
	Dirs []Dir
	// Members has the name of each file that a fileset has marked.
	Members map[format.FID]tree.Link
	// Relinked has the files whose link count has changed lately.
	Relinked []format.FID
	History  unmerge.Memory
}

// Dir is what is remembered of a directory.
type Dir struct {
	FID     format.FID
	Link    tree.Link
	Removed bool
	// PresumedOutside says that it is gone, and all names that it may have had are outside the tree.
	PresumedOutside bool
}

// Memory returns what the Reconciler knows. It must not be used afterwards.
func (r *Reconciler) Memory() Memory {
	m := Memory{
		Recorded: r.recorded,
		Ahead:    r.known.ahead,
		Members:  r.known.members.byFID,
		Relinked: slices.Collect(maps.Keys(r.known.relinked)),
		History:  r.known.history.Memory(),
	}
	for _, generation := range r.known.dirs.generations() {
		for fid, d := range generation {
			if d.link.Name != "" || d.presumedOutside {
				m.Dirs = append(m.Dirs, Dir{FID: fid, Link: d.link, Removed: d.removed, PresumedOutside: d.presumedOutside})
			}
		}
	}
	return m
}

// Restore makes a new Reconciler go on where the one that gave a Memory has stopped.
func (r *Reconciler) Restore(m Memory) {
	for _, d := range m.Dirs {
		if d.PresumedOutside {
			r.known.dirs.put(d.FID, dirPresumedOutside)
		} else {
			r.known.dirs.put(d.FID, dir{link: d.Link, removed: d.Removed})
		}
	}
	for _, fid := range m.Relinked {
		r.known.relinked[fid] = struct{}{}
	}
	r.known.members.byFID = m.Members
	r.known.ahead = m.Ahead
	r.known.progress.taken = uint64(len(m.Ahead))
	r.known.history = unmerge.Recall(m.History)
	r.recorded = m.Recorded
	r.cfg.Log.SetBehind(r.recorded)
}

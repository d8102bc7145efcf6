package unmerge

import (
	"maps"
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	// maxNames bounds each of the two generations of remembered names.
	maxNames = 32 << 10
	// maxUnfinished bounds the threads that are remembered to be within an operation.
	maxUnfinished = 4 << 10
)

// History is what the events so far have shown. It must be given every event; after a
// loss, start with a new one. The zero value is ready for use.
type History struct {
	recent, older map[tree.Link]Name
	unfinished    map[int32]Event // by thread; see Memory
}

// Name is what the steps so far say of a name.
type Name struct {
	Link tree.Link
	// Known is false if no step says whether a file has the name.
	Known bool
	// FID is that of the file that has it, which may be Unknown, or zero if it is free.
	FID format.FID
	Dir bool
	// Foreign says that a btrfs subvolume has it.
	Foreign bool
	// Doubted says that hidden operations may have changed it since.
	Doubted bool
}

// Memory is a History as plain data, for the program that takes over at a restart.
type Memory struct {
	Names []Name // those that have long had no event come first
	// Unfinished has an event for each thread that the last batch left within an operation.
	// Its mask says within which:
	//
	//	FAN_MOVED_FROM   perhaps a rename
	//	FAN_ATTRIB       a link or unlink of the file, whose event on a name comes next
	//	FAN_DELETE_SELF  the rmdir of the directory, likewise
	//	FAN_DELETE       the rmdir of the directory, whose FAN_DELETE_SELF comes next
	Unfinished []Event
}

// Explain returns the steps of a batch, in an order in which each is possible.
func (h *History) Explain(b Batch) []Step {
	x := newIndex(h, b)
	for _, burst := range x.bursts {
		pairRenames(x, burst)
	}
	gone, unfinishedRemovals := matchRemovals(x)
	steps := explain(x, gone)
	for _, n := range x.names {
		if n.reached > 0 {
			h.remember(n.summary())
		}
	}
	h.updateUnfinished(x, unfinishedRemovals)
	h.trim()
	return steps
}

// Memory returns all that the History knows.
func (h *History) Memory() Memory {
	names := slices.Collect(maps.Values(h.older))
	return Memory{
		Names:      slices.AppendSeq(names, maps.Values(h.recent)),
		Unfinished: slices.Collect(maps.Values(h.unfinished)),
	}
}

// Recall is the reverse of History.Memory.
func Recall(m Memory) History {
	var h History
	for _, n := range m.Names {
		h.remember(n)
	}
	for _, e := range m.Unfinished {
		h.noteUnfinished(e)
	}
	return h
}

func (h *History) recall(link tree.Link) Name {
	if n, found := h.recent[link]; found {
		return n
	}
	return h.older[link]
}

func (h *History) remember(n Name) {
	if h.recent == nil {
		h.recent = map[tree.Link]Name{}
	}
	h.recent[n.Link] = n
}

// updateUnfinished notes the operations that go on in the next batch.
func (h *History) updateUnfinished(x *index, removals []Event) {
	for _, e := range x.events[:x.end] {
		if e.prev == nil {
			delete(h.unfinished, e.Thread)
		}
	}
	for thread, fid := range x.linking {
		h.noteUnfinished(Event{Mask: linkCount, Thread: thread, FID: fid})
	}
	for _, e := range removals {
		h.noteUnfinished(e)
	}
	for _, b := range x.bursts {
		if b.split {
			h.noteUnfinished(Event{Mask: movedFrom, Thread: b.events[0].Thread})
		}
	}
}

// noteUnfinished never overwrites a rename. Forgetting that could lead to a false step,
// while the other operations only add detail.
func (h *History) noteUnfinished(e Event) {
	if h.unfinished == nil {
		h.unfinished = map[int32]Event{}
	}
	if h.unfinished[e.Thread].Mask != movedFrom {
		h.unfinished[e.Thread] = e
	}
}

// trim forgets the names that have long had no event. A doubted name has one in the next
// batch, so it outlasts this.
func (h *History) trim() {
	if len(h.recent) > maxNames {
		h.older = h.recent
		h.recent = nil
	}
	if len(h.unfinished) > maxUnfinished {
		maps.DeleteFunc(h.unfinished, func(_ int32, e Event) bool { return e.Mask != movedFrom })
	}
}

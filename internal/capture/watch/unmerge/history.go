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
	// maxTails bounds the threads that are remembered to be within an operation.
	maxTails = 4 << 10
)

// History is what the events so far have shown. It must be given every event; after a
// loss, start with a new one. The zero value is ready for use.
type History struct {
	recent, older map[tree.Link]Name
	tails         map[int32]Event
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
	Names []Name // the longest quiet come first
	// Tails has an event for each thread that the last batch left within an operation.
	// Its mask says within which:
	//
	//	FAN_MOVED_FROM   perhaps a rename
	//	FAN_ATTRIB       a link or unlink of the file, whose event on a name comes next
	//	FAN_DELETE_SELF  the rmdir of the directory, likewise
	//	FAN_DELETE       the rmdir of the directory, whose FAN_DELETE_SELF comes next
	Tails []Event
}

// Memory returns all that the History knows.
func (h *History) Memory() Memory {
	names := slices.Collect(maps.Values(h.older))
	return Memory{Names: slices.AppendSeq(names, maps.Values(h.recent)), Tails: slices.Collect(maps.Values(h.tails))}
}

// Recall is the reverse of Memory.
func Recall(m Memory) History {
	var h History
	for _, n := range m.Names {
		h.remember(n)
	}
	for _, e := range m.Tails {
		h.keepTail(e)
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

func (h *History) keepTail(e Event) {
	if h.tails == nil {
		h.tails = map[int32]Event{}
	}
	if h.tails[e.Thread].Mask != movedFrom { // The others only add detail.
		h.tails[e.Thread] = e
	}
}

// trim forgets what has long been quiet. A doubted name has an event in the next batch,
// so it outlasts this.
func (h *History) trim() {
	if len(h.recent) > maxNames {
		h.recent, h.older = nil, h.recent
	}
	if len(h.tails) > maxTails {
		maps.DeleteFunc(h.tails, func(_ int32, e Event) bool { return e.Mask != movedFrom })
	}
}

// Explain returns the steps of a batch, in an order in which each is possible.
func (h *History) Explain(b Batch) []Step {
	s := newStory(h, b)
	for _, burst := range s.bursts {
		s.pairRenames(burst)
	}
	s.placeDirs()
	s.tellAll()
	for _, n := range s.names {
		if n.reached > 0 {
			h.remember(n.summary())
		}
	}
	s.keepTails()
	h.trim()
	return s.finish()
}

// SplitsRename reports whether a rename may begin in Events and end in Ahead. Explain
// could prove nothing of that thread's renames, so a longer batch is better.
func (b Batch) SplitsRename() bool {
	if len(b.Ahead) == 0 {
		return false
	}
	return slices.ContainsFunc(newStory(&History{}, b).bursts, func(b *burst) bool { return b.split })
}

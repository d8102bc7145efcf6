package unmerge

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// Memory is a History as plain data, for the program that takes over at a restart.
type Memory struct {
	Names   []RememberedName // the longest quiet come first
	Serial  uint64
	Orphans []format.FID
	// Ahead says how far each event of the last batch's look ahead has been explained.
	Ahead []Progress
}

// RememberedName is a name whose holder is known, or that is known to be free.
type RememberedName struct {
	Link    tree.Link
	Doubted bool
	// The rest describes the holder. Serial is zero if there is none.
	Serial              uint64
	FID                 format.FID
	Dir, Moved, Foreign bool
}

// Progress is how far an event has been explained.
type Progress struct {
	Pending uint64
	Begun   bool
	Reached bool
	Count   format.FID
}

// Memory returns all that the History knows.
func (h *History) Memory() Memory {
	m := Memory{Serial: h.serial, Orphans: h.orphans}
	for link, n := range h.older {
		if h.recent[link] == nil {
			m.remember(n)
		}
	}
	for _, n := range h.recent {
		m.remember(n)
	}
	for _, t := range h.ahead {
		m.Ahead = append(m.Ahead, Progress{Pending: t.pending, Begun: t.begun, Reached: t.name != nil, Count: t.count})
	}
	return m
}

func (m *Memory) remember(n *name) {
	if !n.known {
		return
	}
	remembered := RememberedName{Link: n.link, Doubted: n.doubted}
	if f := n.holder; f != nil {
		remembered.Serial, remembered.FID = f.serial, f.fid
		remembered.Dir, remembered.Moved, remembered.Foreign = f.dir, f.moved, f.foreign
	}
	m.Names = append(m.Names, remembered)
}

// Recall is the reverse of Memory. The events are those that the next batch begins with.
func Recall(m Memory, next []Event) History {
	h := History{serial: m.Serial, orphans: m.Orphans}
	for _, remembered := range m.Names {
		n := h.name(remembered.Link)
		n.known, n.doubted = true, remembered.Doubted
		if remembered.Serial != 0 {
			n.holder = &file{
				fid: remembered.FID, serial: remembered.Serial,
				dir: remembered.Dir, moved: remembered.Moved, foreign: remembered.Foreign,
			}
		}
	}
	for i, progress := range m.Ahead[:min(len(m.Ahead), len(next))] {
		t := &token{Event: next[i], pending: progress.Pending, begun: progress.Begun, count: progress.Count}
		if progress.Reached {
			t.name = h.name(t.Link)
		}
		h.ahead = append(h.ahead, t)
	}
	return h
}

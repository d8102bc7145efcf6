package unmerge

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// maxNames bounds each of the two generations of remembered names.
const maxNames = 32 << 10

// History is what the events so far have shown. It must be given every event; after a
// loss, start with a new one. The zero value is ready for use.
type History struct {
	recent, older map[tree.Link]*name
	serial        uint64       // of the last made-up FID
	ahead         []*token     // the last batch's, of which some are explained already
	orphans       []format.FID // deleted directories whose removal has not come yet
}

// name is a name in a directory, as the steps so far have left it.
type name struct {
	link    tree.Link
	known   bool     // false until an event has shown whether a file has it
	holder  *file    // nil if it is free
	doubted bool     // a rename that no step tells of may have replaced the holder
	tokens  []*token // the events on it that have been reached in this window
}

// file is what has one name. Two hard links are two of these.
type file struct {
	fid     format.FID // zero until it is known
	serial  uint64
	dir     bool
	moved   bool // it has got its name by a rename
	foreign bool // it is a btrfs subvolume
}

func (f *file) id() format.FID {
	if f.fid.IsZero() {
		return format.FID{Seq: f.serial, Ver: 1}
	}
	return f.fid
}

func (h *History) name(link tree.Link) *name {
	n := h.recent[link]
	if n != nil {
		return n
	}
	if n = h.older[link]; n == nil {
		n = &name{link: link}
	}
	if h.recent == nil {
		h.recent = map[tree.Link]*name{}
	}
	h.recent[link] = n
	return n
}

func (h *History) newFile(fid format.FID, dir bool) *file {
	h.serial++
	return &file{fid: fid, serial: h.serial, dir: dir}
}

// Trim forgets the names that have long been quiet. A later step may lack a FID that an
// earlier one had, so call it only when the steps so far have been dealt with.
func (h *History) Trim() {
	if len(h.recent) > maxNames {
		h.recent, h.older = nil, h.recent
	}
}

// Explain returns the steps of a batch, in an order in which each is possible.
func (h *History) Explain(b Batch) []Step {
	s := newStory(h, b)
	for _, t := range s.tokens[:s.end] {
		if t.Window != s.window {
			s.endWindow()
			s.window = t.Window
		}
		s.now = t.index
		switch {
		case t.isOnName():
			s.readName(t)
		case t.isOnSelf():
			s.pass(t)
			s.readSelf(t)
		default:
			s.readUse(t)
			s.pass(t)
		}
	}
	s.endWindow()
	s.verify()
	s.identifyRemovedDirs()
	h.ahead = append([]*token(nil), s.tokens[s.end:]...)
	return s.finish()
}

package fileset

import (
	"sync"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
)

// ID numbers a volume's filesets. It is never reused, and 0 is format.Global.
type ID uint32

// key returns the key of the set's definition, with which the keys of its marks begin.
func (id ID) key() []byte { return store.Key(uint32(id)) }

// Definition is what is stored of a set beside its marks.
type Definition struct {
	ID      ID          `json:"id"`
	Name    string      `json:"name"`
	Created format.Time `json:"created"`
}

const definitions store.Table[Definition] = "filesets"

// Set is a fileset. It is safe for concurrent use.
type Set struct {
	Definition

	mu     sync.RWMutex // guards the fields below
	marks  marks
	frozen *Set    // a copy, until the marks change
	stored *Change // a change that the store has and marks does not have yet
}

// IsGlobal reports whether the set holds every file.
func (s *Set) IsGlobal() bool { return s.ID == 0 }

// Contains reports whether a file is a member when these directories are above
// it, the nearest first.
func (s *Set) Contains(fid format.FID, above []format.FID) bool {
	if s.IsGlobal() {
		return true
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.marks.contains(fid, above)
}

// Frozen returns a copy that never changes. It is the same one until the set does.
func (s *Set) Frozen() *Set {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.frozen == nil {
		s.frozen = &Set{Definition: s.Definition, marks: s.marks.clone()}
	}
	return s.frozen
}

// Marked reports whether a file was added or pruned by itself.
func (s *Set) Marked(fid format.FID) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	_, marked := s.marks.get(fid)
	return marked
}

// Pruned returns the files that were pruned.
func (s *Set) Pruned() []format.FID { return s.marked(true) }

// Included returns the files that were added, some of which may be gone.
func (s *Set) Included() []format.FID { return s.marked(false) }

func (s *Set) marked(pruned bool) (fids []format.FID) {
	s.each(func(fid format.FID, v markValue) {
		if v.pruned == pruned {
			fids = append(fids, fid)
		}
	})
	return fids
}

// Counts returns how many files were added, and how many pruned.
func (s *Set) Counts() (included, pruned int) {
	s.each(func(_ format.FID, v markValue) {
		if v.pruned {
			pruned++
		} else {
			included++
		}
	})
	return included, pruned
}

// each visits every mark with the set locked, so visit must be quick.
func (s *Set) each(visit func(format.FID, markValue)) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for fid, v := range s.marks.all() {
		visit(fid, v)
	}
}

// snapshot returns a copy of every mark.
func (s *Set) snapshot() (copied []mark) {
	s.each(func(fid format.FID, v markValue) { copied = append(copied, v.mark(s.ID, fid)) })
	return copied
}

// markOf returns a file's own mark, as it will be once a stored change is installed. A takeover
// stores what it gets here, and would otherwise take that change back in the store alone.
func (s *Set) markOf(fid format.FID) (mark, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	v, marked := s.marks.get(fid)
	if s.stored != nil {
		v, marked = s.stored.markAfter(fid, v, marked)
	}
	if !marked {
		return mark{}, false
	}
	return v.mark(s.ID, fid), true
}

func (s *Set) setStored(c *Change) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stored = c
}

func (s *Set) put(m mark) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.frozen = nil
	s.marks.put(m.FID, m.value())
}

func (s *Set) remove(fid format.FID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.frozen = nil
	s.marks.remove(fid)
}

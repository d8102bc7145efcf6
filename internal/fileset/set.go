// Package fileset decides which files belong to which named sets.
//
// A set is a collection of marks on files, by FID, each saying "included" or
// "pruned". The nearest mark on the way up from a file decides. So a marked file
// keeps its standing when it is renamed, and any other takes that of its new place.
package fileset

import (
	"maps"
	"sync"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
)

// ID numbers a volume's filesets. It is never reused, and 0 is format.Global.
type ID uint32

// Definition is what is stored of a set beside its marks.
type Definition struct {
	ID      ID          `json:"id"`
	Name    string      `json:"name"`
	Created format.Time `json:"created"`
}

// mark includes or prunes a file, with all that is below it.
type mark struct {
	Set    ID         `json:"set"`
	FID    format.FID `json:"fid"`
	Pruned bool       `json:"pruned,omitempty"`
	Path   []byte     `json:"path"` // below the volume's directory, when it was made
}

func (m mark) key() []byte { return m.FID.Append(store.Key(uint32(m.Set))) }

const (
	definitions store.Table[Definition] = "filesets"
	storedMarks store.Table[mark]       = "marks"
)

// Set is a fileset. It is safe for concurrent use.
type Set struct {
	Definition

	mu     sync.RWMutex
	marks  map[format.FID]mark
	frozen *Set // a copy, until the marks change
}

func newSet(d Definition) *Set { return &Set{Definition: d, marks: map[format.FID]mark{}} }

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
	return contains(s.marks, fid, above)
}

func contains(marks map[format.FID]mark, fid format.FID, above []format.FID) bool {
	m, marked := marks[fid]
	for i := 0; !marked && i < len(above); i++ {
		m, marked = marks[above[i]]
	}
	return marked && !m.Pruned
}

// Frozen returns a copy that never changes. It is the same one until the set does.
func (s *Set) Frozen() *Set {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.frozen == nil {
		s.frozen = &Set{Definition: s.Definition, marks: maps.Clone(s.marks)}
	}
	return s.frozen
}

// Marked reports whether a file was added or pruned by itself.
func (s *Set) Marked(fid format.FID) bool {
	_, marked := s.markOf(fid)
	return marked
}

// Pruned returns the files that were pruned.
func (s *Set) Pruned() []format.FID { return s.marked(true) }

// Included returns the files that were added, some of which may be gone.
func (s *Set) Included() []format.FID { return s.marked(false) }

func (s *Set) marked(pruned bool) (fids []format.FID) {
	for _, m := range s.snapshot() {
		if m.Pruned == pruned {
			fids = append(fids, m.FID)
		}
	}
	return fids
}

// Counts returns how many files were added, and how many pruned.
func (s *Set) Counts() (included, pruned int) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, m := range s.marks {
		if m.Pruned {
			pruned++
		}
	}
	return len(s.marks) - pruned, pruned
}

func (s *Set) markOf(fid format.FID) (mark, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	m, marked := s.marks[fid]
	return m, marked
}

func (s *Set) snapshot() []mark {
	s.mu.RLock()
	defer s.mu.RUnlock()
	marks := make([]mark, 0, len(s.marks))
	for _, m := range s.marks {
		marks = append(marks, m)
	}
	return marks
}

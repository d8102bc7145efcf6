// Package fileset decides which files belong to which named sets.
//
// A set is a collection of marks on files, by FID, each saying "included" or
// "pruned". The nearest mark on the way up from a file decides. So a marked file
// keeps its standing when it is renamed, and any other takes that of its new place.
package fileset

import (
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

const definitions store.Table[Definition] = "filesets"

// Set is a fileset. It is safe for concurrent use.
type Set struct {
	Definition

	mu     sync.RWMutex
	marks  marks
	frozen *Set // a copy, until the marks change
}

func newSet(d Definition) *Set { return &Set{Definition: d} }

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
	s.mu.RLock()
	defer s.mu.RUnlock()
	for fid, v := range s.marks.all() {
		if v.pruned == pruned {
			fids = append(fids, fid)
		}
	}
	return fids
}

// Counts returns how many files were added, and how many pruned.
func (s *Set) Counts() (included, pruned int) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, v := range s.marks.all() {
		if v.pruned {
			pruned++
		} else {
			included++
		}
	}
	return included, pruned
}

func (s *Set) markOf(fid format.FID) (mark, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	v, marked := s.marks.get(fid)
	if !marked {
		return mark{}, false
	}
	return v.mark(s.ID, fid), true
}

func (s *Set) snapshot() []mark {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var marks []mark
	for fid, v := range s.marks.all() {
		marks = append(marks, v.mark(s.ID, fid))
	}
	return marks
}

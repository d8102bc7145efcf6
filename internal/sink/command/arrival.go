package command

// A directory that comes in is listed some time later, and what was renamed out of it
// meanwhile is in no listing. Such a rename therefore stands for an arrival of its own.

import (
	"slices"
	"strings"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/sink"
)

// arrival is a tree that came in. The memory's mutex guards it.
type arrival struct {
	// Paths are those that it, or a part of it, has had. They are bytes for JSON's sake.
	Paths [][]byte `json:"paths"`
	// Last is the feed's last entry when the latest listing had ended.
	Last format.Seq `json:"last"`
	// Found has the inode numbers of the files that are accounted for.
	Found map[uint64]bool `json:"found"`
}

func isBelow(path, dir string) bool {
	rest, is := strings.CutPrefix(path, dir)
	return is && strings.HasPrefix(rest, "/")
}

func (m *memory) beginArrival(e *format.Entry) *arrival {
	m.mu.Lock()
	defer m.mu.Unlock()
	a := &arrival{Paths: [][]byte{[]byte(e.Path)}, Last: e.Seq}
	m.Arrivals = append(m.Arrivals, a)
	return a
}

// followRename returns the latest arrival that a rename's source was in, if any.
func (m *memory) followRename(e *format.Entry) (left *arrival) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, a := range m.Arrivals {
		for _, known := range a.Paths {
			switch path := string(known); {
			case isBelow(e.OldPath, path):
				left = a
				if mayBeDir(e) {
					a.addPath(e.Path)
				}
			case path == e.OldPath || isBelow(path, e.OldPath):
				a.addPath(e.Path + path[len(e.OldPath):])
			}
		}
	}
	return left
}

func (a *arrival) addPath(path string) {
	if !slices.ContainsFunc(a.Paths, func(known []byte) bool { return isBelow(path+"/", string(known)) }) {
		a.Paths = append(a.Paths, []byte(path))
	}
}

// find reports whether the file is new to the arrival.
func (a *arrival) find(inode uint64) bool {
	if a.Found == nil {
		a.Found = map[uint64]bool{}
	}
	known := a.Found[inode]
	a.Found[inode] = true
	return !known
}

// listed notes a listing, which ended when last was the feed's last entry.
func (m *memory) listed(a *arrival, children []sink.Child, last format.Seq) {
	m.mu.Lock()
	defer m.mu.Unlock()
	a.Last = max(a.Last, last)
	m.listedThrough = max(m.listedThrough, last)
	for i := range children {
		a.find(children[i].Inode)
	}
}

// claim reports, once, that the listings so far have missed the file of a rename.
func (m *memory) claim(a *arrival, e *format.Entry) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return e.Seq <= a.Last && a.find(e.FID.Seq)
}

// crashCopy returns the memory that must be on disk before the entries through done are
// acknowledged, or nil. It has one arrival that covers every path, so that after a kill the
// next runner takes each rename that a listing may have missed for a file that came in.
func (m *memory) crashCopy(done format.Seq) *memory {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.listedThrough <= max(done, m.coveredThrough) {
		return nil
	}
	m.coveredThrough = m.listedThrough
	everywhere := &arrival{Paths: [][]byte{{}}, Last: m.listedThrough}
	return &memory{Feed: m.Feed, GapStart: m.GapStart, Arrivals: []*arrival{everywhere}}
}

package reconcile

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// members has the names of the files that filesets have marked. A file that is renamed over
// one takes its marks, and the kernel does not always say which it was.
type members struct {
	byLink map[tree.Link]format.FID
	byFID  map[format.FID]tree.Link // zero for a file that has no known name
}

func (m *members) hasName(link tree.Link) bool {
	_, has := m.byLink[link]
	return has
}

// put makes a file the member under a name, in place of any other.
func (m *members) put(fid format.FID, link tree.Link) {
	m.drop(link)
	m.byLink[link] = fid
	m.byFID[fid] = link
}

// drop notes that a name is gone, whether or not it was a member's.
func (m *members) drop(link tree.Link) {
	fid, is := m.byLink[link]
	if !is {
		return
	}
	delete(m.byLink, link)
	if m.byFID[fid] == link {
		m.byFID[fid] = tree.Link{}
	}
}

// move notes the rename of a file, whether or not it is a member.
func (m *members) move(fid format.FID, from, onto tree.Link) {
	if m.byFID[fid] != from {
		return
	}
	if m.byLink[from] == fid { // In an exchange the other file may have it already.
		delete(m.byLink, from)
	}
	m.byLink[onto] = fid
	m.byFID[fid] = onto
}

// update drops the files that are no longer marked, and finds the names of the new ones.
func (m *members) update(sets Filesets) error {
	before := m.byFID
	*m = members{byLink: map[tree.Link]format.FID{}, byFID: map[format.FID]tree.Link{}}
	for fid, path := range sets.Marked() {
		link, known := before[fid]
		if !known {
			var err error
			fid, link, err = sets.Find(fid, path)
			if err != nil {
				return err
			}
		}
		m.byFID[fid] = link
		if link.Name != "" {
			m.byLink[link] = fid
		}
	}
	return nil
}

package watch

import (
	"context"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/tree"
)

// members has the names of the files that filesets have marked. A file that is
// renamed over one takes its marks, and the kernel does not always say which it was.
type members struct {
	byLink map[tree.Link]format.FID
	byFID  map[format.FID]tree.Link
}

func (m *members) put(fid format.FID, link tree.Link) {
	m.drop(link)
	m.byLink[link], m.byFID[fid] = fid, link
}

func (m *members) drop(link tree.Link) {
	if fid, is := m.byLink[link]; is {
		delete(m.byLink, link)
		if m.byFID[fid] == link {
			m.byFID[fid] = tree.Link{}
		}
	}
}

func (m *members) move(fid format.FID, from, onto tree.Link) {
	if m.byFID[fid] == from {
		if m.byLink[from] == fid { // In an exchange the other file may have it already.
			delete(m.byLink, from)
		}
		m.byLink[onto], m.byFID[fid] = fid, onto
	}
}

// update finds the names of the marked files that it does not have.
func (m *members) update(t *tree.Tree, sets *fileset.Registry) error {
	before := m.byFID
	*m = members{byLink: map[tree.Link]format.FID{}, byFID: map[format.FID]tree.Link{}}
	for fid, path := range sets.Marked() {
		link, known := before[fid]
		if !known {
			var err error
			if fid, link, err = findMember(t, sets, fid, path); err != nil {
				return err
			}
		}
		if m.byFID[fid] = link; link.Name != "" {
			m.byLink[link] = fid
		}
	}
	return nil
}

// findMember returns a marked file or its heir, and its name, which is zero if it has
// none that is known.
func findMember(t *tree.Tree, sets *fileset.Registry, fid format.FID, path string) (format.FID, tree.Link, error) {
	fid, err := sets.Heir(fid, path)
	if err != nil {
		return fid, tree.Link{}, err
	}
	if there, place, err := t.Resolve(path); err == nil && there.FID == fid {
		return fid, place.Link(), nil
	}
	if _, places, err := t.Locate(context.Background(), fid, tree.Known); err == nil {
		return fid, places[0].Link(), nil
	}
	return fid, tree.Link{}, nil
}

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

// findMember returns a marked file and its name, which is zero if it has none that is
// known. If the file is gone and another has its path, it was saved while nobody
// watched, and the other takes over now.
func findMember(t *tree.Tree, sets *fileset.Registry, fid format.FID, path string) (format.FID, tree.Link, error) {
	linkAt := func(p tree.Place) tree.Link { return tree.Link{Parent: p.Parent(), Name: tree.Base(p.Path)} }
	there, place, missing := t.Resolve(path)
	if missing == nil && there.FID == fid {
		return fid, linkAt(place), nil
	}
	if _, places, err := t.Locate(context.Background(), fid, tree.Known); err == nil {
		return fid, linkAt(places[0]), nil
	}
	f, err := t.Stat(fid)
	if gone := tree.IsGone(err) || (err == nil && f.Nlink == 0); !gone || missing != nil || there.IsDir() {
		return fid, tree.Link{}, nil
	}
	takeover, err := sets.PrepareTakeover(fid, there.FID)
	if err == nil {
		err = takeover.Finish(true, true)
	}
	return there.FID, linkAt(place), err
}

package receive

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// maxDepth bounds the path in an error message, as the sender's directories may form a loop.
const maxDepth = 2000

// matcher finds the files here that offered ones stand for.
type matcher struct {
	tree      *tree.Tree
	ids       *wire.IDs
	set       *fileset.Set
	inSet     func(format.FID) bool
	contested func() bool
	offer     *offer

	places map[format.FID]*tree.Place // of the directories that have been looked for
	// conflict says why the master will not take the batch.
	conflict error
}

func newMatcher(cfg Config, offer *offer) *matcher {
	return &matcher{
		tree:      cfg.Tree,
		ids:       cfg.IDs,
		set:       cfg.Set,
		inSet:     cfg.InSet,
		contested: cfg.Contested,
		offer:     offer,
		places:    map[format.FID]*tree.Place{},
	}
}

// match returns the file that an offered one stands for, if that is in the fileset, or else nil.
// Whatever else an id leads to is left alone.
func (m *matcher) match(f *offeredFile, stage *restore.Stage) *tree.File {
	fid := m.ids.Local(f.id)
	if fid.IsZero() {
		return nil
	}
	here, err := m.tree.Stat(fid)
	exists := err == nil
	sameKind := exists && here.Nlink > 0 && here.Mode&unix.S_IFMT == f.target.Kind()
	if sameKind && m.inFileset(f, &here, stage) {
		f.local = fid
		f.inTree = true
		return &here
	}
	if m.ids.Side != wire.Master {
		return nil
	}
	// A second file must not get the id of one of the master's, nor a deleted one come back.
	idIsTaken := exists && m.ids.MadeHere(f.id, fid)
	if idIsTaken || (m.contested() && !stage.Has(f.stageName())) {
		m.conflict = fmt.Errorf("%s is no longer in the fileset on the master", format.Quote(f.link.name))
	}
	return nil
}

// inFileset tries the names that the offer gives for a file, before it looks for others.
func (m *matcher) inFileset(f *offeredFile, here *tree.File, stage *restore.Stage) bool {
	if here.IsDir() {
		place := m.placeOfDir(here.FID)
		return place != nil && m.set.Contains(here.FID, place.Above)
	}
	if m.inFilesetAs(here.FID, f.link) || m.inFilesetAs(here.FID, m.offer.oldLinks[f.id]) {
		return true
	}
	return !stage.Has(f.stageName()) && m.inSet(here.FID)
}

// inFilesetAs reports whether a file has this name here, and is in the fileset by it.
func (m *matcher) inFilesetAs(fid format.FID, link offeredLink) bool {
	dir := m.ids.Local(link.dir)
	place := m.placeOfDir(dir)
	if place == nil || !wire.ValidName(link.name) {
		return false
	}
	if !m.tree.Holds(tree.Link{Parent: dir, Name: link.name}, fid) {
		return false
	}
	return m.set.Contains(fid, place.Below(dir, link.name).Above)
}

// placeOfDir returns nil for what is no directory of the tree.
func (m *matcher) placeOfDir(dir format.FID) *tree.Place {
	place, known := m.places[dir]
	if known || dir.IsZero() {
		return place
	}
	if found, err := m.tree.PlaceOfDir(dir); err == nil {
		place = &found
	}
	m.places[dir] = place
	return place
}

// pathOf returns the path by which users will know an offered file.
func (m *matcher) pathOf(f *offeredFile) string {
	path := f.link.name
	dir := f.link.dir
	for range maxDepth {
		parent := m.offer.files[dir]
		if parent == nil || parent.inTree {
			break
		}
		path = parent.link.name + "/" + path
		dir = parent.link.dir
	}
	if place := m.placeOfDir(m.ids.Local(dir)); place != nil {
		return tree.Join(place.Path, path)
	}
	return path
}

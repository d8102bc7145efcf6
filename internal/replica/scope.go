package replica

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

// outline is how a fileset lies in its volume.
type outline struct {
	set *fileset.Set // frozen
	// scaffolds are the directories that are no members, but lead to some. A replica has
	// them too, with only those names.
	scaffolds map[format.FID]bool
	// trail is the files whose moving can change the outline.
	trail map[format.FID]bool
	// strangers are files with names that were not found, and none in the fileset.
	strangers map[format.FID]bool
	shape     uint64 // a digest of it all, and never 0
}

// scope says which files of a View the other side is to have.
type scope struct {
	*outline
	view *undo.View
	root format.FID
	// lean says that the scaffolds are the other side's own, and are not to be sent.
	lean bool
	dirs map[format.FID]dirPlace
}

// dirPlace is how a directory lies at the boundary.
type dirPlace struct {
	link   tree.Link
	placed bool // it is in the tree
	member bool
}

func newScope(view *undo.View, root format.FID, o *outline) *scope {
	s := &scope{outline: o, view: view, root: root}
	s.dirs = map[format.FID]dirPlace{root: {placed: true, member: s.member(root, dirPlace{})}}
	return s
}

func (s *scope) member(fid format.FID, parent dirPlace) bool {
	switch {
	case s.scaffolds[fid]:
		return false
	case s.set.IsGlobal() || s.set.Marked(fid):
		return s.set.Contains(fid, nil)
	}
	return parent.member
}

func (s *scope) dir(fid format.FID) (dirPlace, error) {
	if p, known := s.dirs[fid]; known {
		return p, nil
	}
	s.dirs[fid] = dirPlace{} // Changes around the mount could make the walk circular.
	link, has, err := s.view.LinkOfDir(fid)
	if !has {
		return dirPlace{}, err
	}
	parent, err := s.dir(link.Parent)
	return s.noteDir(fid, link, parent), err
}

func (s *scope) noteDir(fid format.FID, link tree.Link, parent dirPlace) dirPlace {
	p := dirPlace{link, parent.placed, parent.placed && s.member(fid, parent)}
	s.dirs[fid] = p
	return p
}

// shows reports whether the other side has a file under this name.
func (s *scope) shows(fid format.FID, link tree.Link) (bool, error) {
	parent, err := s.dir(link.Parent)
	return (parent.member || s.scaffolds[link.Parent]) && (s.scaffolds[fid] || s.member(fid, parent)), err
}

// drawOutline finds where a fileset's members are.
func drawOutline(ctx context.Context, view *undo.View, root format.FID, set *fileset.Set) (*outline, error) {
	o := &outline{set: set, trail: map[format.FID]bool{}, strangers: map[format.FID]bool{}}
	s, scaffolds := newScope(view, root, o), map[format.FID]bool{}
	if !s.dirs[root].member {
		scaffolds[root] = true
	}
	included := set.Included()
	for _, fid := range included {
		links, err := s.linksOf(ctx, fid)
		if err != nil {
			return nil, err
		}
		for _, link := range links {
			for dir := link.Parent; !dir.IsZero() && !o.trail[dir]; {
				p, err := s.dir(dir)
				if err != nil {
					return nil, err
				}
				if o.trail[dir] = true; p.placed && !p.member {
					scaffolds[dir] = true
				}
				dir = p.link.Parent
			}
		}
	}
	for _, fid := range included {
		o.trail[fid] = true
	}
	sum := sha256.New()
	for _, fids := range [][]format.FID{included, set.Pruned(), slices.Collect(maps.Keys(scaffolds))} {
		var keys [][]byte
		for _, fid := range fids {
			keys = append(keys, fid.Append(nil))
		}
		slices.SortFunc(keys, bytes.Compare)
		sum.Write(binary.LittleEndian.AppendUint64(bytes.Join(keys, nil), uint64(len(keys))))
	}
	o.scaffolds, o.shape = scaffolds, binary.LittleEndian.Uint64(sum.Sum(nil))|1
	return o, nil
}

// linksOf returns the names that a file had.
func (s *scope) linksOf(ctx context.Context, fid format.FID) ([]tree.Link, error) {
	snap, err := s.view.Stat(fid)
	switch {
	case tree.IsAbsent(err) || fid == s.root:
		return nil, nil
	case err != nil:
		return nil, err
	case snap.Kind() != unix.S_IFDIR:
		return s.view.Links(ctx, fid, tree.AllNames)
	}
	p, err := s.dir(fid)
	if !p.placed {
		return nil, err
	}
	return []tree.Link{p.link}, err
}

// outlasts reports whether an outline of an earlier boundary is still right.
func (o *outline) outlasts(set *fileset.Set, changes *undo.Changes, view *undo.View) (bool, error) {
	if o == nil || o.set != set || set.IsGlobal() || !changes.Complete() {
		return o != nil && set.IsGlobal(), nil
	}
	for link, n := range changes.Names {
		if now, err := view.Lookup(link); err != nil || (now != n.Was && (o.trail[now] || o.trail[n.Was])) {
			return false, err
		}
	}
	return true, nil
}

// holdsNow reports whether a file is in the fileset at present.
func (l *link) holdsNow(fid format.FID, effort tree.Effort) bool {
	_, places, _ := l.cfg.Tree.Locate(l.ctx, fid, tree.Known) // What cannot be found is not.
	inside := func(p tree.Place) bool { return l.set.Contains(fid, p.Above) }
	if !slices.ContainsFunc(places, inside) && effort != tree.Known {
		_, places, _ = l.cfg.Tree.Locate(l.ctx, fid, effort)
	}
	return slices.ContainsFunc(places, inside)
}

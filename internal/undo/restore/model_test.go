package restore

import (
	"context"
	"maps"
	"path"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

const topDir = "/v"

var top = format.FID{Seq: 1}

// model is a tree in memory whose operations leave images, as a mount's do. Its paths are
// relative, and a name that begins with d is a directory's.
type model struct {
	names   map[tree.Link]format.FID
	modes   map[format.FID]uint32
	history *snapshot.History
}

// newModel returns a tree that has these paths at the boundary.
func newModel(paths ...string) *model {
	m := &model{names: map[tree.Link]format.FID{}, modes: map[format.FID]uint32{top: unix.S_IFDIR}}
	m.unrecorded(func() {
		for _, p := range paths {
			m.create(p)
		}
	})
	m.history = snapshot.NewHistory(journal.Boundary{Epoch: 1})
	return m
}

func (m *model) unrecorded(do func()) {
	kept := m.history
	m.history = snapshot.NewHistory(journal.Boundary{})
	do()
	m.history = kept
}

func (m *model) linkOf(p string) tree.Link {
	link, _ := follow(top, p, func(link tree.Link) format.FID { return m.names[link] })
	return link
}

func (m *model) linksOf(fid format.FID) []tree.Link {
	return slices.DeleteFunc(slices.Collect(maps.Keys(m.names)), func(link tree.Link) bool { return m.names[link] != fid })
}

func (m *model) imageOf(fid format.FID, link tree.Link) journal.FileImage {
	f, _ := m.Stat(fid)
	head := journal.FileHead{FID: fid, Dir: link.Parent, Attrs: journal.AttributesOf(&f.Stat_t), Links: uint32(f.Nlink)}
	return journal.FileImage{FileHead: head, Name: link.Name}
}

// set gives names to files, or frees them, in one operation.
func (m *model) set(changes map[tree.Link]format.FID) {
	r := &journal.Record{Epoch: 2}
	for link, after := range changes {
		before := m.names[link]
		r.Names = append(r.Names, journal.NameImage{NameHead: journal.NameHead{Dir: link.Parent, Before: before, After: after}, Name: link.Name})
		r.Files = append(r.Files, m.imageOf(link.Parent, tree.Link{}))
		if !before.IsZero() {
			r.Files = append(r.Files, m.imageOf(before, link))
		}
	}
	m.history.Add(r)
	maps.Copy(m.names, changes)
	maps.DeleteFunc(m.names, func(_ tree.Link, fid format.FID) bool { return fid.IsZero() })
}

func isDirName(p string) bool { return strings.HasPrefix(path.Base(p), "d") }

func (m *model) create(p string) {
	fid := format.FID{Seq: uint64(len(m.modes) + 1)}
	m.modes[fid] = unix.S_IFREG
	if isDirName(p) {
		m.modes[fid] = unix.S_IFDIR
	}
	m.set(map[tree.Link]format.FID{m.linkOf(p): fid})
}

func (m *model) remove(p string) { m.set(map[tree.Link]format.FID{m.linkOf(p): {}}) }

func (m *model) link(from, to string) {
	m.set(map[tree.Link]format.FID{m.linkOf(to): m.names[m.linkOf(from)]})
}

func (m *model) rename(from, to string) {
	m.set(map[tree.Link]format.FID{m.linkOf(from): {}, m.linkOf(to): m.names[m.linkOf(from)]})
}

func (m *model) write(p string) {
	link := m.linkOf(p)
	m.history.Add(&journal.Record{Epoch: 2, Files: []journal.FileImage{m.imageOf(m.names[link], link)}})
}

func (m *model) isParked(fid format.FID) bool {
	return len(m.linksOf(fid)) == 0 && m.history.Files[fid] != nil
}

// plan plans and checks the rollback of a path, or of everything for "".
func (m *model) plan(p string) (*Plan, error) {
	l := snapshot.NewLayout(snapshot.Present{Files: m, Root: top, Dir: topDir}, m.history)
	scope, err := ScopeOf(l, path.Join(topDir, p))
	if err != nil {
		return nil, err
	}
	plan, err := PlanRollback(l, scope, journal.Coverage{{Set: &fileset.Set{}}}, nil)
	if err != nil {
		return nil, err
	}
	return plan, plan.checkNames(m.isParked)
}

func (m *model) Stat(fid format.FID) (tree.File, error) {
	f := tree.File{FID: fid}
	f.Mode = m.modes[fid]
	for range m.linksOf(fid) {
		f.Nlink++
	}
	if fid == top {
		f.Nlink = 1
	}
	return f, nil
}

func (m *model) StatLink(link tree.Link) (tree.File, error) {
	fid, exists := m.names[link]
	if !exists {
		return tree.File{}, syscall.ENOENT
	}
	return m.Stat(fid)
}

func (m *model) LinkOfDir(dir format.FID) (tree.Link, error) {
	links := m.linksOf(dir)
	if len(links) == 0 {
		return tree.Link{}, syscall.ENOENT
	}
	return links[0], nil
}

func (m *model) List(dir format.FID, visit func(int, []tree.Dirent) error) error {
	var entries []tree.Dirent
	for link := range m.names {
		if link.Parent == dir {
			entries = append(entries, tree.Dirent{Name: link.Name})
		}
	}
	return visit(-1, entries)
}

func (m *model) placeOf(link tree.Link) tree.Place {
	place := tree.Place{Path: topDir}
	if link.Parent != top {
		place = m.placeOf(m.linksOf(link.Parent)[0])
	}
	return place.Below(link.Parent, link.Name)
}

func (m *model) Locate(_ context.Context, fid format.FID, _ tree.Effort) (tree.File, []tree.Place, error) {
	var places []tree.Place
	for _, link := range m.linksOf(fid) {
		places = append(places, m.placeOf(link))
	}
	f, err := m.Stat(fid)
	return f, places, err
}

func (m *model) Reserved(format.FID, string) bool { return false }

func (m *model) Rel(p string) (string, bool) {
	rel, inside := strings.CutPrefix(p, topDir)
	return strings.TrimPrefix(rel, "/"), inside
}

package watch

import (
	"path"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/test/harness"
)

// mirror is a consumer that keeps a copy of the namespace. It looks at the tree only
// where an entry tells it to: at a directory that is rescanned, or new to it.
type mirror struct {
	t    *testing.T
	tree *tree.Tree
	dirs map[format.FID]map[string]child
}

type child struct {
	fid format.FID
	dir bool
}

// newMirror needs a volume that is empty, and not yet mounted.
func newMirror(t *testing.T, v *harness.Volume) *mirror {
	t.Helper()
	top, err := unix.Open(v.Dir, unix.O_PATH|unix.O_CLOEXEC, 0)
	harness.Check(t, err)
	defer unix.Close(top)
	m := &mirror{t: t}
	m.tree, err = tree.New(top, v.Dir)
	harness.Check(t, err)
	t.Cleanup(func() { m.tree.Close() })
	m.dirs = map[format.FID]map[string]child{m.tree.Root: {}}
	return m
}

func (m *mirror) apply(e format.Entry) {
	c := child{e.FID, e.IsDir()}
	switch {
	case e.Flags&format.FlagRescan != 0:
		if c.dir {
			m.list(c.fid, false)
		}
	case e.Type == format.TypeCreate, e.Type == format.TypeLink:
		if m.set(e.Parent, e.Path, c); c.dir && m.dirs[c.fid] == nil {
			m.dirs[c.fid] = map[string]child{}
		}
	case e.Type == format.TypeUnlink:
		delete(m.dirs[e.Parent], path.Base(e.Path))
	case e.Type == format.TypeRename:
		source, target := m.dirs[e.OldParent][path.Base(e.OldPath)], m.dirs[e.Parent][path.Base(e.Path)]
		delete(m.dirs[e.OldParent], path.Base(e.OldPath))
		if m.set(e.Parent, e.Path, m.moving(e.FID, source)); e.Flags&format.FlagExchange != 0 {
			m.set(e.OldParent, e.OldPath, m.moving(e.Other, target))
		}
	}
}

// moving lists a directory that was not at its old name in the copy. It comes from
// outside, or from a directory that was listed when it had already left.
func (m *mirror) moving(fid format.FID, had child) child {
	if had.fid == fid {
		return had
	}
	f, err := m.tree.Stat(fid)
	c := child{fid, err == nil && f.IsDir()}
	if c.dir {
		m.list(fid, true)
	}
	return c
}

func (m *mirror) set(parent format.FID, abs string, c child) {
	if names := m.dirs[parent]; names != nil {
		names[path.Base(abs)] = c
	}
}

// list reads a directory, and those below it that are not known, or all of them.
func (m *mirror) list(dir format.FID, all bool) {
	names := map[string]child{}
	m.dirs[dir] = names
	err := m.tree.List(dir, func(fd int, entries []tree.Dirent) error {
		for _, d := range entries {
			fid, err := m.tree.FIDAt(fd, d.Name)
			if err != nil {
				return err
			}
			names[d.Name] = child{fid, d.Type == unix.DT_DIR}
		}
		return nil
	})
	if !tree.IsGone(err) {
		harness.Check(m.t, err)
	}
	for _, c := range names {
		if c.dir && (all || m.dirs[c.fid] == nil) {
			m.list(c.fid, all)
		}
	}
}

// names lists the copy, and forgets the directories that are no longer in it.
func (m *mirror) names() (lines []string) {
	reached := map[format.FID]map[string]child{}
	var walk func(dir format.FID, prefix string)
	walk = func(dir format.FID, prefix string) {
		reached[dir] = m.dirs[dir]
		for name, c := range m.dirs[dir] {
			if lines = append(lines, prefix+name+" "+c.fid.String()); c.dir && reached[c.fid] == nil {
				walk(c.fid, prefix+name+"/")
			}
		}
	}
	walk(m.tree.Root, "")
	m.dirs = reached
	slices.Sort(lines)
	return lines
}

// wantTree replays entries, and ends the test unless the copy is then the real tree.
func (m *mirror) wantTree(entries []format.Entry) {
	m.t.Helper()
	for _, e := range entries {
		m.apply(e)
	}
	truth := &mirror{t: m.t, tree: m.tree, dirs: map[format.FID]map[string]child{}}
	truth.list(m.tree.Root, true)
	harness.WantLines(m.t, "the replayed feed against the tree", m.names(), truth.names())
}

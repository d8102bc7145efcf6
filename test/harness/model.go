package harness

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/llfeed/llfeed/format"
)

// Model is a namespace rebuilt from the entries of a feed on a whole volume,
// starting from an empty directory. It is strict: an entry that could not have
// happened at its place in the feed is an error. So is a gap.
type Model struct {
	dir  string
	root *node
}

// node is one name of a file.
type node struct {
	kind     string
	fid      format.FID
	children map[string]*node // nil unless it is a directory
}

// NewModel returns the model of an empty volume at dir.
func NewModel(dir string) *Model {
	return &Model{dir: dir, root: &node{kind: "dir", children: map[string]*node{}}}
}

// Apply replays one entry.
func (m *Model) Apply(e format.Entry) error {
	if err := m.apply(e); err != nil {
		return fmt.Errorf("entry %d, %v %q (old path %q): %w", e.Seq, e.Type, e.Path, e.OldPath, err)
	}
	return nil
}

func (m *Model) apply(e format.Entry) error {
	if e.Event == format.EventGap {
		return errors.New("the feed has a gap")
	}
	if e.Result != 0 {
		return nil
	}
	switch e.Type {
	case format.TypeCreate, format.TypeLink:
		return m.create(e)
	case format.TypeUnlink:
		return m.unlink(e)
	case format.TypeRename:
		return m.rename(e)
	}
	return nil
}

func (m *Model) create(e format.Entry) error {
	dir, name, err := m.parent(e.Path, e.Parent)
	if err != nil {
		return err
	}
	if dir.children[name] != nil {
		return errors.New("the name exists")
	}
	n := &node{kind: e.Kind(), fid: e.FID}
	if e.IsDir() {
		n.children = map[string]*node{}
	}
	dir.children[name] = n
	return nil
}

func (m *Model) unlink(e format.Entry) error {
	dir, name, err := m.parent(e.Path, e.Parent)
	if err != nil {
		return err
	}
	if err := dir.children[name].removable(e.FID); err != nil {
		return err
	}
	delete(dir.children, name)
	return nil
}

func (m *Model) rename(e format.Entry) error {
	oldDir, oldName, oldErr := m.parent(e.OldPath, e.OldParent)
	dir, name, err := m.parent(e.Path, e.Parent)
	if err := errors.Join(oldErr, err); err != nil {
		return err
	}
	moved := oldDir.children[oldName]
	other := dir.children[name]
	if err := moved.is(e.FID); err != nil {
		return fmt.Errorf("source: %w", err)
	}
	switch {
	case e.Flags&format.FlagExchange != 0:
		oldDir.children[oldName] = other
		dir.children[name] = moved
		return other.is(e.Other)
	case other != nil && !e.Other.IsZero():
		err = other.removable(e.Other)
	case other == nil && e.Flags&format.FlagReplaced != 0:
		err = errors.New("there was nothing to replace")
	}
	delete(oldDir.children, oldName)
	dir.children[name] = moved
	return err
}

// parent finds the directory that holds an absolute path.
func (m *Model) parent(abs string, fid format.FID) (dir *node, name string, err error) {
	rel, inside := strings.CutPrefix(abs, m.dir+"/")
	if !inside {
		return nil, "", errors.New("the path is outside the volume")
	}
	parts := strings.Split(rel, "/")
	dir = m.root
	for _, part := range parts[:len(parts)-1] {
		dir = dir.children[part]
		if dir == nil || dir.children == nil {
			return nil, "", fmt.Errorf("%q is no directory", part)
		}
	}
	if dir != m.root && dir.fid != fid {
		return nil, "", fmt.Errorf("the parent is %v, not %v", dir.fid, fid)
	}
	return dir, parts[len(parts)-1], nil
}

func (n *node) is(fid format.FID) error {
	if n == nil {
		return errors.New("the name does not exist")
	}
	if n.fid != fid {
		return fmt.Errorf("the name belongs to %v, not %v", n.fid, fid)
	}
	return nil
}

func (n *node) removable(fid format.FID) error {
	if n != nil && len(n.children) > 0 {
		return errors.New("the directory is not empty")
	}
	return n.is(fid)
}

// Names lists the namespace as Tree.Names does.
func (m *Model) Names() (lines []string) {
	m.root.each("", func(name string, n *node) { lines = append(lines, name+" "+n.kind) })
	slices.Sort(lines)
	return lines
}

func (n *node) each(prefix string, visit func(name string, n *node)) {
	for name, child := range n.children {
		name = path.Join(prefix, name)
		visit(name, child)
		child.each(name, visit)
	}
}

// WantReplay ends the test unless the entries, replayed from an empty directory, give the volume's tree.
func (v *Volume) WantReplay(entries []format.Entry) {
	v.t.Helper()
	m := NewModel(v.Dir)
	for _, e := range entries {
		Check(v.t, m.Apply(e))
	}
	WantLines(v.t, "replayed feed against the tree", m.Names(), v.Names())
	// Swapping two files changes no name, but it does change their inode numbers.
	m.root.each("", func(name string, n *node) {
		Equal(v.t, "replayed inode number of "+name, n.fid.Seq, v.Stat(name).Ino)
	})
}

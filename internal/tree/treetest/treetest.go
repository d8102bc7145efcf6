// Package treetest is a tree in memory, for the tests of logic that only asks where files are.
// Unlike a real tree, it needs no root.
package treetest

import (
	"context"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// Dir is the path of the top of every Tree.
const Dir = "/volume"

// paths converts between the two kinds of path, for which it needs no directory.
var paths = &tree.Tree{Dir: Dir}

// Tree has the queries of tree.Tree. The methods that change it take paths relative to its top,
// and do not check them. It is for one goroutine.
type Tree struct {
	files     map[string]tree.File // by relative path
	lastInode uint64
}

// New returns a tree with the files that Create makes of these names.
func New(names ...string) *Tree {
	t := &Tree{files: map[string]tree.File{}}
	t.Create("/")
	for _, name := range names {
		t.Create(name)
	}
	return t
}

// Create makes a new file under a name, or a directory if the name ends in a slash.
func (t *Tree) Create(name string) format.FID {
	t.lastInode++
	f := tree.File{FID: format.FID{Seq: t.lastInode, OID: 1}}
	f.Mode = syscall.S_IFREG
	name, isDir := strings.CutSuffix(name, "/")
	if isDir {
		f.Mode = syscall.S_IFDIR
	}
	t.files[name] = f
	return f.FID
}

// Link gives a file another name.
func (t *Tree) Link(from, to string) { t.files[to] = t.files[from] }

// Remove takes a name away.
func (t *Tree) Remove(name string) { delete(t.files, name) }

// Rename moves a name with all that is below it, over whatever has the new name.
func (t *Tree) Rename(from, to string) {
	for _, name := range t.Names() {
		if name == from || strings.HasPrefix(name, from+"/") {
			t.files[to+name[len(from):]] = t.files[name]
			delete(t.files, name)
		}
	}
}

// Names returns every name in order, beginning with that of the top, which is empty.
func (t *Tree) Names() []string { return slices.Sorted(maps.Keys(t.files)) }

// FID returns the file that has a name, or zero.
func (t *Tree) FID(name string) format.FID { return t.files[name].FID }

// Place returns the place of a name, which need not exist.
func (t *Tree) Place(name string) tree.Place {
	place := tree.Place{Path: t.Abs(name)}
	for name != "" {
		dir, _ := path.Split(name)
		name = strings.TrimSuffix(dir, "/")
		place.Above = append(place.Above, t.FID(name))
	}
	return place
}

// Abs is tree.Tree.Abs.
func (t *Tree) Abs(rel string) string { return paths.Abs(rel) }

// Rel is tree.Tree.Rel.
func (t *Tree) Rel(path string) (string, bool) { return paths.Rel(path) }

// Resolve is tree.Tree.Resolve.
func (t *Tree) Resolve(path string) (tree.File, tree.Place, error) {
	name, inside := t.Rel(path)
	if !inside {
		return tree.File{}, tree.Place{}, fmt.Errorf("%s: %w", path, syscall.EXDEV)
	}
	f, err := t.Stat(t.FID(name))
	if err != nil {
		return f, tree.Place{}, fmt.Errorf("%s: %w", path, syscall.ENOENT)
	}
	return f, t.Place(name), nil
}

// Stat is tree.Tree.Stat.
func (t *Tree) Stat(fid format.FID) (tree.File, error) {
	f, _, err := t.Locate(context.Background(), fid, tree.AllNames)
	if err != nil {
		return f, syscall.ESTALE
	}
	return f, nil
}

// Locate is tree.Tree.Locate. It finds every name, whatever the effort.
func (t *Tree) Locate(_ context.Context, fid format.FID, _ tree.Effort) (tree.File, []tree.Place, error) {
	var found tree.File
	var places []tree.Place
	for name, f := range t.files {
		if f.FID == fid {
			found.FID = fid
			found.Mode = f.Mode
			found.Nlink++
			places = append(places, t.Place(name))
		}
	}
	if places == nil {
		return found, nil, syscall.ENOENT
	}
	slices.SortFunc(places, func(a, b tree.Place) int { return strings.Compare(a.Path, b.Path) })
	return found, places, nil
}

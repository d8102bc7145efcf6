package fileset

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
)

// Tree is what filesets need to know of a volume's files. The methods are those of tree.Tree.
type Tree interface {
	Abs(rel string) string
	Rel(path string) (string, bool)
	Resolve(path string) (tree.File, tree.Place, error)
	Stat(fid format.FID) (tree.File, error)
	Locate(ctx context.Context, fid format.FID, effort tree.Effort) (tree.File, []tree.Place, error)
}

// Registry holds a volume's filesets. It is safe for concurrent use, but one change must be
// installed before the next is planned. Takeovers may come at any time.
type Registry struct {
	store  *store.Store
	tree   Tree
	volume string
	global *Set

	mu   sync.RWMutex // guards the fields below; taken before the lock of a Set
	sets map[ID]*Set
	// backups are the marked files that were renamed to make way for a new version, by old name.
	backups map[tree.Link]format.FID
}

// Load reads the filesets of the volume with this name.
func Load(db *store.Store, t Tree, volume string) (*Registry, error) {
	all, err := definitions.All(db)
	if err != nil {
		return nil, err
	}
	global := &Set{Definition: Definition{Name: format.Global}}
	r := &Registry{store: db, tree: t, volume: volume, global: global, sets: map[ID]*Set{}}
	for _, d := range all {
		marks, err := loadMarks(db, d.ID)
		if err != nil {
			return nil, err
		}
		r.sets[d.ID] = &Set{Definition: d, marks: marks}
	}
	return r, nil
}

// ByID returns a fileset, or nil.
func (r *Registry) ByID(id ID) *Set {
	if id == 0 {
		return r.global
	}
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.sets[id]
}

// List returns the filesets that users made, by name.
func (r *Registry) List() []*Set {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.SortedFunc(maps.Values(r.sets), func(a, b *Set) int { return strings.Compare(a.Name, b.Name) })
}

// Get finds a fileset by name. The volume's own name stands for format.Global,
// unless a fileset had it before the volume did.
func (r *Registry) Get(name string) (*Set, error) {
	for _, s := range r.List() {
		if s.Name == name {
			return s, nil
		}
	}
	if name == format.Global || name == r.volume {
		return r.global, nil
	}
	if err := format.CheckName("fileset", name); err != nil {
		return nil, err
	}
	return nil, format.Errorf(syscall.ENOENT, "no fileset %s in volume %s", format.Quote(name), format.Quote(r.volume))
}

// Marked returns the files that any set includes or prunes by name, each with the
// path that it had then.
func (r *Registry) Marked() map[format.FID]string {
	paths := map[format.FID]string{}
	for _, s := range r.List() {
		for _, m := range s.snapshot() {
			paths[m.FID] = r.tree.Abs(string(m.Path))
		}
	}
	return paths
}

// setMarks is writeMarks for the copies in memory.
func (r *Registry) setMarks(put, remove []mark) {
	for _, m := range remove {
		if s := r.ByID(m.Set); s != nil {
			s.remove(m.FID)
		}
	}
	for _, m := range put {
		if s := r.ByID(m.Set); s != nil {
			s.put(m)
		}
	}
}

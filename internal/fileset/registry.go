package fileset

import (
	"bytes"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
)

// Registry holds a volume's filesets. Calls that change them must not overlap.
type Registry struct {
	store  *store.Store
	tree   *tree.Tree
	volume string
	global *Set

	mu   sync.RWMutex
	sets map[ID]*Set
	// backups are the marked files that were renamed to make way for a new version, by old name.
	backups map[tree.Link]format.FID
}

// Load reads the filesets of the volume with this name.
func Load(db *store.Store, t *tree.Tree, volume string) (*Registry, error) {
	r := &Registry{store: db, tree: t, volume: volume, global: newSet(Definition{Name: format.Global}), sets: map[ID]*Set{}}
	all, err := definitions.All(db)
	if err != nil {
		return nil, err
	}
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
	sets := make([]*Set, 0, len(r.sets))
	for _, s := range r.sets {
		sets = append(sets, s)
	}
	slices.SortFunc(sets, func(a, b *Set) int { return strings.Compare(a.Name, b.Name) })
	return sets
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

// Change is a checked change to one fileset, which has yet to be applied.
type Change struct {
	Set *Set
	// Members are the files that it names.
	Members []Member

	isNew, destroy bool
	put, remove    []mark
}

// IsNew reports whether the change creates its fileset.
func (c *Change) IsNew() bool { return c.isNew }

// PlanNew prepares a fileset with these members. With ifNotExists, one that
// exists gets them instead.
func (r *Registry) PlanNew(name string, paths []string, ifNotExists bool) (*Change, error) {
	if err := format.CheckName("fileset", name); err != nil {
		return nil, err
	}
	s, err := r.Get(name)
	switch {
	case err != nil:
		return r.planAdd(&Change{Set: newSet(Definition{Name: name, Created: format.Now()}), isNew: true}, paths)
	case s.IsGlobal():
		return nil, format.Errorf(syscall.EEXIST, "fileset %s already exists: that name stands for the whole volume", format.Quote(name))
	case ifNotExists:
		return r.planAdd(&Change{Set: s}, paths)
	}
	return nil, format.Errorf(syscall.EEXIST, "fileset %s already exists", format.Quote(name))
}

// PlanDestroy prepares the removal of a fileset.
func (r *Registry) PlanDestroy(name string) (*Change, error) {
	s, err := r.changeable(name)
	if err != nil {
		return nil, err
	}
	return &Change{Set: s, destroy: true, remove: s.snapshot()}, nil
}

func (r *Registry) changeable(name string) (*Set, error) {
	s, err := r.Get(name)
	if err == nil && s.IsGlobal() {
		return nil, format.Errorf(syscall.EINVAL, "fileset %s always holds the whole volume, and cannot be changed", format.Quote(name))
	}
	return s, err
}

// Apply makes a change, durably and all at once.
func (r *Registry) Apply(c *Change) error {
	s := c.Set
	err := r.store.Update(func(tx store.Tx) error {
		if c.isNew {
			id, err := definitions.NextID(tx)
			if err != nil {
				return err
			}
			s.ID = ID(id)
			for i := range c.put {
				c.put[i].Set = s.ID
			}
			if err := definitions.Put(tx, store.Key(id), s.Definition); err != nil {
				return err
			}
		}
		if c.destroy {
			if err := definitions.Delete(tx, store.Key(uint32(s.ID))); err != nil {
				return err
			}
		}
		return writeMarks(tx, c.put, c.remove)
	})
	if err != nil {
		return err
	}
	r.mu.Lock()
	if r.sets[s.ID] = s; c.destroy {
		delete(r.sets, s.ID)
	}
	r.mu.Unlock()
	r.setMarks(c.put, c.remove)
	return nil
}

func writeMarks(tx store.Tx, put, remove []mark) error {
	for _, m := range remove {
		if err := storedMarks.Delete(tx, m.key()); err != nil {
			return err
		}
	}
	slices.SortFunc(put, func(a, b mark) int { return bytes.Compare(a.key(), b.key()) })
	for _, m := range put {
		if err := storedMarks.Put(tx, m.key(), m); err != nil {
			return err
		}
	}
	return nil
}

// setMarks is writeMarks for the copies in memory.
func (r *Registry) setMarks(put, remove []mark) {
	for i, m := range slices.Concat(remove, put) {
		s := r.ByID(m.Set)
		if s == nil {
			continue
		}
		s.mu.Lock()
		s.frozen = nil
		if i < len(remove) {
			s.marks.remove(m.FID)
		} else {
			s.marks.put(m.FID, m.value())
		}
		s.mu.Unlock()
	}
}

package fileset

// These functions work a change out, and alter nothing.

import (
	"slices"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// PathError is the failure of a change because of one of its paths.
type PathError struct {
	Index int
	Err   error
}

func (e *PathError) Error() string { return e.Err.Error() }

func (e *PathError) Unwrap() error { return e.Err }

// PlanNew prepares a fileset with these members. With ifNotExists, one that
// exists gets them instead.
func (r *Registry) PlanNew(name string, paths []string, ifNotExists bool) (*Change, error) {
	if err := format.CheckName("fileset", name); err != nil {
		return nil, err
	}
	s, err := r.Get(name)
	if err != nil {
		s = &Set{Definition: Definition{Name: name, Created: format.Now()}}
		return r.planAdd(&Change{Set: s, isNew: true}, paths)
	}
	if s.IsGlobal() {
		return nil, format.Errorf(syscall.EEXIST,
			"fileset %s already exists: that name stands for the whole volume", format.Quote(name))
	}
	if !ifNotExists {
		return nil, format.Errorf(syscall.EEXIST, "fileset %s already exists", format.Quote(name))
	}
	return r.planAdd(&Change{Set: s}, paths)
}

// PlanDestroy prepares the removal of a fileset.
func (r *Registry) PlanDestroy(name string) (*Change, error) {
	s, err := r.changeable(name)
	if err != nil {
		return nil, err
	}
	return &Change{Set: s, destroys: true}, nil
}

// changeable is Get for a set that is to be changed.
func (r *Registry) changeable(name string) (*Set, error) {
	s, err := r.Get(name)
	if err == nil && s.IsGlobal() {
		return nil, format.Errorf(syscall.EINVAL,
			"fileset %s always holds the whole volume, and cannot be changed", format.Quote(name))
	}
	return s, err
}

// PlanAdd prepares the addition of files and whole directories.
func (r *Registry) PlanAdd(name string, paths []string) (*Change, error) {
	s, err := r.changeable(name)
	if err != nil {
		return nil, err
	}
	return r.planAdd(&Change{Set: s}, paths)
}

func (r *Registry) planAdd(c *Change, paths []string) (*Change, error) {
	madeUnder := r.marksMadeUnder(c.Set, paths)
	for i, path := range paths {
		f, place, err := r.tree.Resolve(path)
		if err != nil {
			return nil, &PathError{Index: i, Err: err}
		}
		rel, _ := r.tree.Rel(path)
		for _, old := range madeUnder[rel] {
			if old.FID != f.FID && r.isDeleted(old.FID) { // Adding a path again repairs a missing member.
				c.removed.put(old.FID, old.value())
			}
		}
		c.put.put(f.FID, markValue{path: rel})
		c.Members = append(c.Members, Member{FID: f.FID, Mode: f.Mode, Place: place})
	}
	return c, nil
}

// PlanRemove prepares the removal of files and whole directories. Those that lie
// below an added directory are pruned from it.
func (r *Registry) PlanRemove(name string, paths []string) (*Change, error) {
	s, err := r.changeable(name)
	if err != nil {
		return nil, err
	}
	c := &Change{Set: s}
	madeUnder := r.marksMadeUnder(s, paths)
	for i, path := range paths {
		if err := r.planRemoval(c, path, madeUnder); err != nil {
			return nil, &PathError{Index: i, Err: err}
		}
	}
	// Whether a file must be pruned depends on which directories stay, so that comes last.
	var remaining marks
	s.each(remaining.put)
	for _, m := range c.Members {
		if !m.Missing {
			remaining.remove(m.FID)
		}
	}
	for _, m := range c.Members {
		if !m.Missing && remaining.contains(m.FID, m.Place.Above) {
			rel, _ := r.tree.Rel(m.Place.Path)
			c.put.put(m.FID, markValue{path: rel, pruned: true})
		}
	}
	return c, nil
}

// planRemoval takes the mark from the member at a path or, failing that, from the missing
// members that were added under it.
func (r *Registry) planRemoval(c *Change, path string, madeUnder map[string][]mark) error {
	f, place, err := r.tree.Resolve(path)
	if err == nil {
		own, marked := c.Set.markOf(f.FID)
		if marked {
			c.removed.put(f.FID, own.value())
		}
		if marked || c.Set.Contains(f.FID, place.Above) {
			c.Members = append(c.Members, Member{FID: f.FID, Mode: f.Mode, Place: place})
			return nil
		}
		err = format.Errorf(syscall.ENOENT, "%s is not in fileset %s", format.Quote(path), format.Quote(c.Set.Name))
	}
	rel, inside := r.tree.Rel(path)
	if !inside {
		return err
	}
	missing := slices.DeleteFunc(slices.Clone(madeUnder[rel]), func(m mark) bool { return !r.isMissing(m) })
	if len(missing) == 0 {
		return err
	}
	for _, m := range missing {
		c.removed.put(m.FID, m.value())
	}
	c.Members = append(c.Members, Member{FID: missing[0].FID, Place: tree.Place{Path: path}, Missing: true})
	return nil
}

// marksMadeUnder returns the marks of a set that were made under each of the paths, by relative path.
func (r *Registry) marksMadeUnder(s *Set, paths []string) map[string][]mark {
	found := make(map[string][]mark, len(paths))
	for _, path := range paths {
		rel, _ := r.tree.Rel(path)
		found[rel] = nil
	}
	s.each(func(fid format.FID, v markValue) {
		if others, wanted := found[v.path]; wanted {
			found[v.path] = append(others, v.mark(s.ID, fid))
		}
	})
	return found
}

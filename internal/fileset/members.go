package fileset

import (
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
)

// Member is a file that was added to a fileset or pruned from it.
type Member struct {
	FID     format.FID
	Mode    uint32
	Place   tree.Place // where it is now or, if it is missing, where it was
	Pruned  bool
	Missing bool
}

// PathError is the failure of a change because of one of its paths.
type PathError struct {
	Index int
	Err   error
}

func (e *PathError) Error() string { return e.Err.Error() }

func (e *PathError) Unwrap() error { return e.Err }

// PlanAdd prepares the addition of files and whole directories.
func (r *Registry) PlanAdd(name string, paths []string) (*Change, error) {
	s, err := r.changeable(name)
	if err != nil {
		return nil, err
	}
	return r.planAdd(&Change{Set: s}, paths)
}

func (r *Registry) planAdd(c *Change, paths []string) (*Change, error) {
	byPath := c.Set.marksByPath()
	for i, path := range paths {
		f, place, err := r.tree.Resolve(path)
		if err != nil {
			return nil, &PathError{i, err}
		}
		rel, _ := r.tree.Rel(path)
		for _, old := range byPath[rel] {
			if old.FID != f.FID && r.deleted(old) { // Adding a path again repairs a missing member.
				c.remove = append(c.remove, old)
			}
		}
		c.put = append(c.put, mark{Set: c.Set.ID, FID: f.FID, Path: []byte(rel)})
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
	c, byPath := &Change{Set: s}, s.marksByPath()
	var after marks
	for _, m := range s.snapshot() {
		after.put(m.FID, m.value())
	}
	for i, path := range paths {
		rel, inside := r.tree.Rel(path)
		f, place, err := r.tree.Resolve(path)
		old, marked := s.markOf(f.FID)
		if err == nil && (marked || s.Contains(f.FID, place.Above)) {
			c.Members = append(c.Members, Member{FID: f.FID, Mode: f.Mode, Place: place})
			if marked {
				c.remove = append(c.remove, old)
			}
			after.remove(f.FID)
			continue
		}
		missing := slices.DeleteFunc(slices.Clone(byPath[rel]), func(m mark) bool { return !inside || !r.missing(m) })
		if len(missing) == 0 {
			if err == nil {
				err = format.Errorf(syscall.ENOENT, "%s is not in fileset %s", format.Quote(path), format.Quote(name))
			}
			return nil, &PathError{i, err}
		}
		c.remove = append(c.remove, missing...)
		c.Members = append(c.Members, Member{FID: missing[0].FID, Place: tree.Place{Path: path}, Missing: true})
	}
	for _, m := range c.Members {
		if !m.Missing && after.contains(format.FID{}, m.Place.Above) {
			rel, _ := r.tree.Rel(m.Place.Path)
			c.put = append(c.put, mark{Set: s.ID, FID: m.FID, Pruned: true, Path: []byte(rel)})
		}
	}
	return c, nil
}

func (s *Set) marksByPath() map[string][]mark {
	byPath := map[string][]mark{}
	for _, m := range s.snapshot() {
		byPath[string(m.Path)] = append(byPath[string(m.Path)], m)
	}
	return byPath
}

func (r *Registry) deleted(m mark) bool {
	f, err := r.tree.Stat(m.FID)
	return tree.IsGone(err) || (err == nil && f.Nlink == 0)
}

// missing also finds out about a file that has left the volume.
func (r *Registry) missing(m mark) bool {
	member, err := r.member(context.Background(), m)
	return err == nil && member.Missing
}

func (r *Registry) member(ctx context.Context, m mark) (Member, error) {
	path := r.tree.Abs(string(m.Path))
	member := Member{FID: m.FID, Pruned: m.Pruned, Place: tree.Place{Path: path}}
	if f, place, err := r.tree.Resolve(path); err == nil && f.FID == m.FID {
		member.Mode, member.Place = f.Mode, place
		return member, nil
	}
	f, places, err := r.tree.Locate(ctx, m.FID, tree.OneName)
	if member.Missing = errors.Is(err, syscall.ENOENT); member.Missing {
		return member, nil
	}
	if err == nil {
		member.Mode, member.Place = f.Mode, places[0]
	}
	return member, err
}

// Members returns the files that were added to a set or pruned from it, by path.
func (r *Registry) Members(ctx context.Context, s *Set) ([]Member, error) {
	var members []Member
	for _, m := range s.snapshot() {
		member, err := r.member(ctx, m)
		if err != nil {
			return nil, err
		}
		members = append(members, member)
	}
	slices.SortFunc(members, func(a, b Member) int { return strings.Compare(a.Place.Path, b.Place.Path) })
	return members, nil
}

// Rebind moves every mark to the file that has its path now. It is for a volume
// that was copied or restored, which gives all files new FIDs.
func (r *Registry) Rebind() error {
	var put, remove []mark
	for _, s := range r.List() {
		for _, m := range s.snapshot() {
			if f, _, err := r.tree.Resolve(r.tree.Abs(string(m.Path))); err == nil {
				remove = append(remove, m)
				m.FID = f.FID
				put = append(put, m)
			}
		}
	}
	if err := r.store.Update(func(tx store.Tx) error { return writeMarks(tx, put, remove) }); err != nil {
		return err
	}
	r.setMarks(put, remove)
	return nil
}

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

// member finds a marked file. It looks under the mark's path first, which costs no scan.
func (r *Registry) member(ctx context.Context, m mark) (Member, error) {
	path := r.tree.Abs(string(m.Path))
	f, place, err := r.tree.Resolve(path)
	if err == nil && f.FID == m.FID {
		return Member{FID: m.FID, Mode: f.Mode, Place: place, Pruned: m.Pruned}, nil
	}
	f, places, err := r.tree.Locate(ctx, m.FID, tree.OneName)
	if errors.Is(err, syscall.ENOENT) {
		return Member{FID: m.FID, Place: tree.Place{Path: path}, Pruned: m.Pruned, Missing: true}, nil
	}
	if err != nil {
		return Member{}, err
	}
	return Member{FID: m.FID, Mode: f.Mode, Place: places[0], Pruned: m.Pruned}, nil
}

// isDeleted reports whether a file has no name left.
func (r *Registry) isDeleted(fid format.FID) bool {
	f, err := r.tree.Stat(fid)
	return tree.IsGone(err) || (err == nil && f.Nlink == 0)
}

// isMissing reports whether a marked file is deleted or has left the volume. It may scan the tree.
func (r *Registry) isMissing(m mark) bool {
	member, err := r.member(context.Background(), m)
	return err == nil && member.Missing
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

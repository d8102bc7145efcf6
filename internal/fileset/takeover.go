package fileset

import (
	"bytes"
	"cmp"
	"slices"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
)

// Takeover passes the marks of a file to one that is renamed over it, because that is how
// editors save. It has three steps, of which only the second leaves the store alone:
// PrepareTakeover before the rename, PassMarks if that has succeeded, and EndTakeover in
// either case. A nil Takeover has no marks to pass.
type Takeover struct {
	registry *Registry
	heir     format.FID
	old      []mark // of the replaced file, in the order of their sets
	new      []mark // those that the heir gains
}

// PrepareTakeover stores the new marks before the rename, so that no crash leaves
// the name without them. It returns nil if the replaced file has no marks.
func (r *Registry) PrepareTakeover(replaced, heir format.FID) (*Takeover, error) {
	old, gained := r.inheritance(replaced, heir)
	if old == nil {
		return nil, nil
	}
	if err := r.store.UpdateForOperation(func(tx store.Tx) error { return writeMarks(tx, gained, nil) }); err != nil {
		return nil, err
	}
	return &Takeover{registry: r, heir: heir, old: old, new: gained}, nil
}

// inheritance returns the marks of the replaced file, and those that its heir would gain.
func (r *Registry) inheritance(replaced, heir format.FID) (old, gained []mark) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	for _, s := range r.sets {
		m, marked := s.markOf(replaced)
		if !marked {
			continue
		}
		old = append(old, m)
		own, has := s.markOf(heir)
		alreadyIncluded := has && !own.Pruned
		// Passing a pruned mark on would let a user hide any file by renaming it twice.
		if !m.Pruned && !alreadyIncluded {
			m.FID = heir
			gained = append(gained, m)
		}
	}
	bySet := func(a, b mark) int { return cmp.Compare(a.Set, b.Set) }
	slices.SortFunc(old, bySet)
	slices.SortFunc(gained, bySet)
	return old, gained
}

// IsPrepared reports whether t, which may be nil, is what PrepareTakeover would return now.
func (r *Registry) IsPrepared(t *Takeover, replaced, heir format.FID) bool {
	if replaced.IsZero() {
		return t == nil
	}
	old, gained := r.inheritance(replaced, heir)
	if t == nil {
		return old == nil
	}
	same := func(a, b mark) bool {
		return a.Set == b.Set && a.FID == b.FID && a.Pruned == b.Pruned && bytes.Equal(a.Path, b.Path)
	}
	return t.heir == heir && slices.EqualFunc(t.old, old, same) && slices.EqualFunc(t.new, gained, same)
}

// PassMarks gives the heir its marks in memory. The replaced file keeps its own unless it has
// lost its last name.
func (r *Registry) PassMarks(t *Takeover, lastLink bool) {
	var remove []mark
	if lastLink {
		remove = t.old
	}
	r.setMarks(t.new, remove)
}

// EndTakeover stores the marks of both files as they are in memory. So it takes back a
// takeover whose marks were not passed, and respects whatever has changed them since.
func (r *Registry) EndTakeover(t *Takeover) error {
	return r.store.UpdateForOperation(func(tx store.Tx) error {
		var put, remove []mark
		for _, m := range slices.Concat(t.old, t.new) {
			if now, marked := r.currentMark(m.Set, m.FID); marked {
				put = append(put, now)
			} else {
				remove = append(remove, m)
			}
		}
		return writeMarks(tx, put, remove)
	})
}

func (r *Registry) currentMark(id ID, fid format.FID) (mark, bool) {
	s := r.ByID(id)
	if s == nil { // It has been destroyed.
		return mark{}, false
	}
	return s.markOf(fid)
}

// Finish takes the last two steps at once, whether or not the rename has succeeded.
func (t *Takeover) Finish(renamed, lastLink bool) error {
	if t == nil {
		return nil
	}
	if renamed {
		t.registry.PassMarks(t, lastLink)
	}
	return t.registry.EndTakeover(t)
}

// Heir returns the file that has the marks of one that was added under path. If that is
// gone and another has the path, it was saved while nobody looked, and the other takes over now.
func (r *Registry) Heir(fid format.FID, path string) (format.FID, error) {
	f, err := r.tree.Stat(fid)
	gone := tree.IsGone(err) || (err == nil && f.Nlink == 0)
	if !gone {
		return fid, nil
	}
	there, _, missing := r.tree.Resolve(path)
	if missing != nil || there.IsDir() {
		return fid, nil
	}
	takeover, err := r.PrepareTakeover(fid, there.FID)
	if err == nil {
		err = takeover.Finish(true, true)
	}
	return there.FID, err
}

// FindHeirs calls Heir for every marked file.
func (r *Registry) FindHeirs() error {
	for fid, path := range r.Marked() {
		if _, err := r.Heir(fid, path); err != nil {
			return err
		}
	}
	return nil
}

// FindHeirsOf calls Heir for each file that a change has added. It follows Install, as a save
// since the change was planned had no mark to pass on.
func (r *Registry) FindHeirsOf(c *Change) error {
	for _, m := range c.Members {
		if v, added := c.put.get(m.FID); !added || v.pruned || m.Mode&syscall.S_IFMT == syscall.S_IFDIR {
			continue
		}
		if _, err := r.Heir(m.FID, m.Place.Path); err != nil {
			return err
		}
	}
	return nil
}

// maxBackups bounds the saves that can be half done.
const maxBackups = 1024

// Renamed notes the first step of the other way to save: the file gets its name with
// a ~ added, and a new one takes its place.
func (r *Registry) Renamed(fid format.FID, from, to tree.Link) {
	if from.Parent != to.Parent || to.Name != from.Name+"~" {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, s := range r.sets {
		if _, marked := s.markOf(fid); marked {
			if r.backups == nil || len(r.backups) >= maxBackups {
				r.backups = map[tree.Link]format.FID{}
			}
			r.backups[from] = fid
		}
	}
}

// Created passes the marks on if a new file is the second step.
func (r *Registry) Created(fid format.FID, link tree.Link) error {
	r.mu.Lock()
	old, saving := r.backups[link]
	delete(r.backups, link)
	r.mu.Unlock()
	if !saving {
		return nil
	}
	takeover, err := r.PrepareTakeover(old, fid)
	if err != nil {
		return err
	}
	return takeover.Finish(true, true)
}

package fileset

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
)

// Takeover passes the marks of a file to one that is renamed over it, because
// that is how editors save.
type Takeover struct {
	registry *Registry
	old, new []mark
}

// PrepareTakeover stores the new marks before the rename, so that no crash leaves
// the name without them. It returns nil if there are none.
func (r *Registry) PrepareTakeover(replaced, heir format.FID) (*Takeover, error) {
	t := Takeover{registry: r}
	r.mu.RLock()
	for _, s := range r.sets {
		if m, marked := s.markOf(replaced); marked {
			// Passing a pruned mark on would let a user hide any file by renaming it twice.
			t.old = append(t.old, m)
			if own, has := s.markOf(heir); !m.Pruned && (!has || own.Pruned) {
				m.FID = heir
				t.new = append(t.new, m)
			}
		}
	}
	r.mu.RUnlock()
	if t.old == nil {
		return nil, nil
	}
	return &t, r.store.Update(func(tx store.Tx) error { return writeMarks(tx, t.new, nil) })
}

// Finish follows the rename, whether or not that succeeded. The replaced file
// keeps its marks while it has another name.
func (t *Takeover) Finish(renamed, lastLink bool) error {
	if t == nil {
		return nil
	}
	r := t.registry
	var put, remove []mark
	if renamed {
		if lastLink {
			remove = t.old
		}
		r.setMarks(t.new, remove)
	} else {
		remove = t.new
		for _, m := range t.new {
			if own, has := r.ByID(m.Set).markOf(m.FID); has {
				put = append(put, own)
			}
		}
	}
	return r.store.Update(func(tx store.Tx) error { return writeMarks(tx, put, remove) })
}

// Heir returns the file that has the marks of one that was added under path. If that is
// gone and another has the path, it was saved while nobody looked, and the other takes over now.
func (r *Registry) Heir(fid format.FID, path string) (format.FID, error) {
	f, err := r.tree.Stat(fid)
	if gone := tree.IsGone(err) || (err == nil && f.Nlink == 0); !gone {
		return fid, nil
	}
	there, _, missing := r.tree.Resolve(path)
	if replaced := missing == nil && !there.IsDir(); !replaced {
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

package fileset

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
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
			t.old = append(t.old, m)
			if own, has := s.markOf(heir); !has || own.Pruned {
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

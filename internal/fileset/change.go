package fileset

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
)

// Change is a checked change to one fileset, which has yet to be stored and installed.
type Change struct {
	// Set is the fileset. One that is new has no ID until the change is stored, and so passes
	// for format.Global.
	Set *Set
	// Members are the files that it names.
	Members []Member

	isNew, destroys bool
	// The marks in removed go first, and then those in put replace any others.
	removed, put marks
}

// IsNew reports whether the change creates its fileset.
func (c *Change) IsNew() bool { return c.isNew }

// markAfter returns the mark that a file has after the change, given the one that it has before.
func (c *Change) markAfter(fid format.FID, before markValue, marked bool) (markValue, bool) {
	if v, isPut := c.put.get(fid); isPut {
		return v, true
	}
	if _, isRemoved := c.removed.get(fid); isRemoved || c.destroys {
		return markValue{}, false
	}
	return before, marked
}

// Store makes a change durable, all at once. Operations may go on meanwhile. If it succeeds,
// Install must follow, since the next start will have the change in any case.
func (r *Registry) Store(c *Change) error {
	err := r.store.Update(func(tx store.Tx) error {
		if err := c.write(tx); err != nil {
			return err
		}
		c.Set.setStored(c) // Inside the transaction, so that no takeover's comes between.
		return nil
	})
	if err != nil {
		c.Set.setStored(nil)
	}
	return err
}

func (c *Change) write(tx store.Tx) error {
	s := c.Set
	if c.isNew {
		id, err := definitions.NextID(tx)
		if err != nil {
			return err
		}
		s.ID = ID(id)
		if err := definitions.Put(tx, s.ID.key(), s.Definition); err != nil {
			return err
		}
	}
	if c.destroys {
		if err := definitions.Delete(tx, s.ID.key()); err != nil {
			return err
		}
		return storedMarks.DeleteAll(tx, s.ID.key())
	}
	return writeMarks(tx, c.put.list(s.ID), c.removed.list(s.ID))
}

// Install makes a stored change take effect. It does not use the disk. Operations must be
// paused, so that each sees the set as it is before the change or after it.
func (r *Registry) Install(c *Change) {
	s := c.Set
	if c.destroys {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.sets, s.ID)
		return
	}
	s.install(c)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sets[s.ID] = s
}

func (s *Set) install(c *Change) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for fid := range c.removed.all() {
		s.marks.remove(fid)
	}
	for fid, v := range c.put.all() {
		s.marks.put(fid, v)
	}
	s.frozen = nil
	s.stored = nil
}

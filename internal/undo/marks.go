package undo

import (
	"cmp"
	"slices"

	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// Mark is a boundary with a name.
type Mark struct {
	Name string `json:"name"`
	journal.Boundary
}

const marks store.Table[Mark] = "epoch marks"

// SetMark sets the boundary of a mark that has its name. It stores the mark at once, so that a lack
// of room refuses the change before it is recorded. Apply then moves it to the moment of the pause.
func (u *Undo) SetMark(m *Mark) (Change, error) {
	take := func() {
		m.Boundary = journal.BoundaryNow(u.journal.Log)
		journal.AwaitFileClock(m.Time)
	}
	put := func() error {
		// A mark must not name an epoch that a power failure could take back.
		if err := u.journal.Log.Commit(); err != nil {
			return err
		}
		return u.journal.Store.Update(func(tx store.Tx) error { return marks.Put(tx, []byte(m.Name), *m) })
	}
	take()
	return Change{apply: take, finish: put}, put()
}

// RemoveMark forgets a name.
func (u *Undo) RemoveMark(name string) error {
	return u.journal.Store.Update(func(tx store.Tx) error { return marks.Delete(tx, []byte(name)) })
}

// Marks returns the marks, the oldest first.
func (u *Undo) Marks() ([]Mark, error) {
	all, err := marks.All(u.journal.Store)
	slices.SortFunc(all, func(a, b Mark) int { return cmp.Compare(a.Epoch, b.Epoch) })
	return all, err
}

package mutate

import "github.com/llfeed/llfeed/internal/undo"

// The journal's types.
type (
	Op     = undo.Op
	Name   = undo.Name
	Change = undo.Change
)

// Actor is who performs an operation.
type Actor struct{ undo.Origin }

// JournalOf returns undo's journal.
func JournalOf(u *undo.Undo) Journal { return undoJournal{undo: u} }

type undoJournal struct{ undo *undo.Undo }

func (j undoJournal) BeforeNames(by Actor, names ...Name) (*Op, error) {
	return j.undo.BeforeNamesOf(by.Origin, names...)
}

func (j undoJournal) BeforeChange(by Actor, change Change) (*Op, error) {
	change.By = by.Caller
	return j.undo.BeforeChange(change)
}

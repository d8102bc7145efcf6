package fileset

import (
	"fmt"
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
)

// Undefined returns the filesets that have marks or are needed, but whose
// definitions a snapshot lacks.
func Undefined(snap store.Snapshot, needed []ID) []ID {
	defined := map[ID]bool{0: true}
	for _, d := range definitions.In(snap) {
		defined[d.ID] = true
	}
	needed = slices.Clone(needed)
	for _, m := range storedMarks.In(snap) {
		needed = append(needed, m.Set)
	}
	return slices.Compact(slices.Sorted(slices.Values(slices.DeleteFunc(needed, func(id ID) bool { return defined[id] }))))
}

// Redefine gives such a fileset a definition again, and returns its new name.
func Redefine(db *store.Store, id ID) (string, error) {
	d := Definition{ID: id, Name: fmt.Sprintf("recovered_%d", id), Created: format.Now()}
	return d.Name, db.Update(func(tx store.Tx) error { return definitions.Put(tx, store.Key(uint32(id)), d) })
}

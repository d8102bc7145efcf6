package fileset

import (
	"encoding/binary"
	"fmt"
	"maps"
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
)

// Undefined returns the filesets that have marks or are needed, but whose
// definitions a snapshot lacks.
func Undefined(snap store.Snapshot, needed []ID) []ID {
	undefined := map[ID]bool{}
	for _, id := range needed {
		undefined[id] = true
	}
	for key := range storedMarks.KeysIn(snap) {
		undefined[ID(binary.BigEndian.Uint32(key))] = true
	}
	delete(undefined, 0) // format.Global needs no definition.
	for _, d := range definitions.In(snap) {
		delete(undefined, d.ID)
	}
	return slices.Sorted(maps.Keys(undefined))
}

// Redefine gives a fileset that Undefined has found a definition again, and returns its new name.
func Redefine(db *store.Store, id ID) (string, error) {
	d := Definition{ID: id, Name: fmt.Sprintf("recovered_%d", id), Created: format.Now()}
	return d.Name, db.Update(func(tx store.Tx) error { return definitions.Put(tx, id.key(), d) })
}

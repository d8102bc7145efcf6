package store

import (
	"encoding/json"
	"fmt"
	"slices"

	"go.etcd.io/bbolt"
)

// idMargin covers the ids of things that were destroyed and have left no trace.
const idMargin = 1 << 16

// usedIDs holds a number that NextID stays above, in every table.
const usedIDs Table[uint32] = "id_floor"

// Salvageable returns the most that can be saved of a damaged database, and says
// in words what that lacks.
func (snap Snapshot) Salvageable() (_ Snapshot, lost []string) {
	best := snap.survey
	if best.count() > 0 {
		return snap, slices.Clone(best.lost)
	}
	// The root is gone, but each change leaves the one before it in a free page.
	for id := range uint64(len(best.data) / best.pageSize) {
		older := &survey{data: best.data, pageSize: best.pageSize, visited: map[uint64]bool{}, keeps: everyTable}
		older.readRoot(id)
		if older.count() > 0 && slices.Compare(older.rank(), best.rank()) > 0 {
			best = older
		}
	}
	if best.count() == 0 {
		return snap, []string{"all filesets and feeds"}
	}
	return Snapshot{survey: best}, append(best.lost, "perhaps the latest changes to the definitions")
}

func (s *survey) count() (values uint64) {
	for _, t := range s.tables {
		values += uint64(len(t.items))
	}
	return values
}

// rank orders the states of a database by their counters, which only grow.
func (s *survey) rank() []uint64 {
	var counted uint64
	for _, t := range s.tables {
		counted += t.sequence
	}
	return []uint64{counted, s.count()}
}

// Restore atomically replaces the database in a directory by the sound values of
// a snapshot, as that of volume v. usedID is the highest id known from elsewhere.
func Restore(dir int, snap Snapshot, v Volume, usedID uint32) error {
	used := slices.Max(append(usedIDs.In(snap), usedID))
	err := replace(dir, func(tx *bbolt.Tx) error {
		for _, t := range snap.survey.tables {
			used = max(used, t.highestID)
			if t.sequence < 1<<30 { // A greater one is damage.
				used = max(used, uint32(t.sequence))
			}
			for _, it := range t.items {
				if err := Table[json.RawMessage](t.name).Put(Tx{tx: tx}, it.key, it.value[checksumSize:]); err != nil {
					return err
				}
			}
		}
		if err := usedIDs.Put(Tx{tx: tx}, Key(0), used+idMargin); err != nil {
			return err
		}
		return volumes.Put(Tx{tx: tx}, Key(0), v)
	})
	if err != nil {
		return fmt.Errorf("replace %s: %w", FileName, err)
	}
	return nil
}

package cluster

import (
	"maps"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/store"
)

// followed is what a volume stores of the definitions that it has followed, beside its filesets
// and feeds themselves.
//
// It is saved after those have been changed. If a crash comes between, the next comparison with
// the bucket finds them as they should be, and saves it then.
type followed struct {
	// Filesets are those that the bucket has had, and as of when. Only they end when it says so.
	Filesets map[fileset.ID]format.Epoch `json:"filesets"`
	// Feeds has, for each name, the definition that a feed was last made from or ended by.
	Feeds map[string]definition `json:"feeds"`

	unsaved bool
}

const followedTable store.Table[followed] = "cluster"

func loadFollowed(db *store.Store) (followed, error) {
	stored, err := followedTable.All(db)
	if err != nil {
		return followed{}, err
	}
	var f followed
	if len(stored) > 0 {
		f = stored[0]
	}
	if f.Feeds == nil {
		f.Feeds = map[string]definition{}
	}
	return f, nil
}

func (f *followed) save(db *store.Store) error {
	if !f.unsaved {
		return nil
	}
	if err := db.Update(func(tx store.Tx) error { return followedTable.Put(tx, store.Key(0), *f) }); err != nil {
		return err
	}
	f.unsaved = false
	return nil
}

func (f *followed) setFilesets(sets map[fileset.ID]format.Epoch) {
	if !maps.Equal(sets, f.Filesets) {
		f.Filesets = sets
		f.unsaved = true
	}
}

func (f *followed) setFeed(d definition) {
	f.Feeds[d.Name] = d
	f.unsaved = true
}

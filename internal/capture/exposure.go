package capture

import (
	"errors"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/undo"
)

// Exposure is a time in which the files can be changed around the capture. It is stored, so that
// the gap at its end reaches back to its start, whatever becomes of the server in between and
// whichever back end the next one has.
type Exposure struct {
	Since format.Time `json:"since"`
	// Keys are those of the ways around that a later server could not find by itself.
	Keys []string `json:"keys,omitempty"`
}

// exposureTable has one row during an exposure, and none otherwise.
const exposureTable store.Table[Exposure] = "exposure"

// Exposures stores a volume's exposure, and has its feeds and undo make up for it.
type Exposures struct {
	Store *store.Store
	Log   *changelog.Log
	Undo  *undo.Undo
}

// Load returns the exposure that has yet to end, or nil.
func (x *Exposures) Load() (*Exposure, error) {
	all, err := exposureTable.All(x.Store)
	if len(all) == 0 {
		return nil, err
	}
	return &all[0], err
}

// Begin stores a new exposure, and gives each feed a gap with this reason.
func (x *Exposures) Begin(e Exposure, reason string) error {
	return errors.Join(x.Save(e), x.Log.GapForAll(e.Since, reason), x.TellUndo(e))
}

// Save stores an exposure whose keys have changed.
func (x *Exposures) Save(e Exposure) error {
	return x.Store.Update(func(tx store.Tx) error { return exposureTable.Put(tx, store.Key(0), e) })
}

// TellUndo makes undo distrust the files that were changed from the start of an exposure until now.
func (x *Exposures) TellUndo(e Exposure) error {
	return x.Undo.Exposed(e.Since, "while there was a way around the mount")
}

// End gives each feed a gap for all of an exposure, and forgets it only once those are durable.
func (x *Exposures) End(e Exposure) error {
	err := errors.Join(x.Log.GapForAll(e.Since, "there was a way around the mount until now"), x.TellUndo(e))
	if err != nil {
		return err
	}
	if err := x.Log.Commit(); err != nil {
		return err
	}
	return x.Store.Update(func(tx store.Tx) error { return exposureTable.Delete(tx, store.Key(0)) })
}

// EndEarlier ends the exposure that an earlier server has left, if there is one.
func (x *Exposures) EndEarlier() error {
	e, err := x.Load()
	if e == nil {
		return err
	}
	return x.End(*e)
}

package cursor

import (
	"maps"
	"slices"
	"sync/atomic"

	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// state is the cursors' section of the journal's stored state. It is never changed, only replaced.
type state struct {
	Followers map[journal.PeerID]Follower `json:"followers,omitempty"`
	Receipts  map[journal.PeerID]Receipt  `json:"receipts,omitempty"`
	// Applying is a batch that has begun to change the tree.
	Applying *begunBatch `json:"applying,omitempty"`
}

func (s *state) clone() *state {
	next := &state{Followers: map[journal.PeerID]Follower{}, Receipts: map[journal.PeerID]Receipt{}, Applying: s.Applying}
	maps.Copy(next.Followers, s.Followers)
	maps.Copy(next.Receipts, s.Receipts)
	return next
}

// firstNeeded returns the first record that any peer needs.
func (s *state) firstNeeded() llog.Address {
	first := changelog.NoImages
	for _, f := range s.Followers {
		first = min(first, f.Keep)
	}
	if s.Applying != nil {
		first = min(first, s.Applying.Before.Address)
	}
	return first
}

// Table holds a volume's cursors. It is safe for concurrent use.
type Table struct {
	journal  *journal.Journal
	restorer *restore.Restorer
	current  atomic.Pointer[state]
	torn     atomic.Bool

	// changing is held over each change, with its commit. No operation takes it.
	changing lockorder.Mutex[lockorder.Cursors]
	section  *journal.Section[state]
}

// Load reads the cursors. It must precede the log's recovery.
func Load(j *journal.Journal, restorer *restore.Restorer) (*Table, error) {
	section, stored, err := journal.OpenSection[state](j.State)
	if err != nil {
		return nil, err
	}
	t := &Table{journal: j, restorer: restorer, section: section}
	t.publish(&stored)
	j.SetFollowed(len(stored.Followers) > 0)
	if len(t.Peers()) > 0 || t.HalfApplied() {
		return t, j.Dir.Open()
	}
	return t, nil
}

// Peers returns the peers that have a follower or a receipt. One that has both is there twice.
func (t *Table) Peers() []journal.PeerID {
	s := t.current.Load()
	return slices.AppendSeq(slices.Collect(maps.Keys(s.Followers)), maps.Keys(s.Receipts))
}

// update stores a changed copy of the state, and then lets it take effect.
func (t *Table) update(edit func(*state)) error {
	lockorder.AssertHeld[lockorder.Cursors]()
	next := t.current.Load().clone()
	edit(next)
	err := t.section.Store(next)
	if err != nil {
		// This also ends what positionToKeep has begun.
		next = t.current.Load()
	}
	t.publish(next)
	return err
}

func (t *Table) publish(s *state) {
	t.current.Store(s)
	t.journal.Segments.KeepForPeers(s.firstNeeded())
}

// positionToKeep returns the present position, and keeps the records after it until the next
// update. Operations must be paused.
func (t *Table) positionToKeep() journal.Position {
	lockorder.AssertHeld[lockorder.Cursors]()
	now := t.journal.Position()
	t.journal.Segments.KeepForPeers(min(t.current.Load().firstNeeded(), now.Address))
	return now
}

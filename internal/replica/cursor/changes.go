package cursor

import (
	"errors"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// Activity tells when there are new changes to send.
func (t *Table) Activity() *journal.Activity { return &t.journal.Activity }

// ChangeReader gathers what a peer has yet to be sent. It is for one goroutine.
type ChangeReader struct {
	// Changes has what has been read so far. A read may replace it.
	Changes *snapshot.Changes

	table *Table
	peer  journal.PeerID
	from  journal.Position
	// records is nil if the records are gone.
	records *journal.Reader
}

// ChangesSince returns a reader of the changes after a position, with none read yet.
func (t *Table) ChangesSince(peer journal.PeerID, from journal.Position) *ChangeReader {
	gaps, kept := t.gapsAfter(peer, from)
	r := &ChangeReader{Changes: snapshot.NewChanges(peer, gaps), table: t, peer: peer, from: from}
	if kept {
		r.records = t.journal.ReadFrom(from.Address)
	}
	return r
}

// ReadAll adds the records so far.
func (r *ChangeReader) ReadAll() error { return r.ReadTo(r.table.journal.Log.Catalog().End()) }

// ReadTo adds the records before an address.
func (r *ChangeReader) ReadTo(end llog.Address) error {
	if r.records == nil {
		return nil
	}
	err := r.records.ReadTo(end, func(record *journal.Record) error {
		r.Changes.Add(record)
		return nil
	})
	if gaps, kept := r.table.gapsAfter(r.peer, r.from); !kept {
		// The records were given up meanwhile, so some may have been missed.
		r.Changes = snapshot.NewChanges(r.peer, gaps)
		r.records = nil
	}
	return err
}

// gapsAfter returns the spans of ctimes for which the journal cannot vouch after a position,
// and reports whether it has the records from there on.
func (t *Table) gapsAfter(peer journal.PeerID, from journal.Position) (gaps []journal.Gap, kept bool) {
	// The gaps are read first, because they are forgotten only after the follower has moved past them.
	open := t.journal.Gaps.After(from.Epoch)
	f, follows := t.current.Load().Followers[peer]
	if !follows || from.Epoch < f.Confirmed.Epoch {
		return []journal.Gap{{From: journal.Always, To: journal.Forever}}, false
	}
	if f.Keep > from.Address {
		return append(open, journal.Gap{From: from.Time - tree.ClockSlack, To: journal.Forever}), false
	}
	return open, true
}

// errFound ends a search through the records.
var errFound = errors.New("found")

// Behind returns the time of the oldest change that a peer has not confirmed, or 0. It also
// reports whether the journal lacks some of those changes, so that the tree must be scanned.
func (t *Table) Behind(peer journal.PeerID) (since format.Time, lacking bool) {
	from := t.Follower(peer).Confirmed
	gaps, kept := t.gapsAfter(peer, from)
	if from == (journal.Position{}) || !kept {
		return from.Time, !kept
	}
	// The volume's status tells of a damaged log.
	_ = t.journal.ReadFrom(from.Address).ReadAll(func(r *journal.Record) error {
		if r.By.Via == peer || !r.Changes() {
			return nil
		}
		since = r.Time
		return errFound
	})
	return since, len(gaps) > 0
}

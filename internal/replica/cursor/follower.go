package cursor

import (
	"math"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// Follower says how far this volume's changes have been sent to a peer, and how far the peer
// has confirmed them.
type Follower struct {
	Sent      journal.Position `json:"sent"`
	Confirmed journal.Position `json:"confirmed"`
	// Keep is the first record that is kept for the peer, or changelog.NoImages once it has
	// fallen too far behind.
	Keep llog.Address `json:"keep"`
}

// Follower returns a peer's follower, which is zero if the peer does not follow this volume.
func (t *Table) Follower(peer journal.PeerID) Follower { return t.current.Load().Followers[peer] }

func (t *Table) follows(peer journal.PeerID) bool {
	_, follows := t.current.Load().Followers[peer]
	return follows
}

// Follow keeps the journal for a peer from now on, unless it is kept already.
func (t *Table) Follow(peer journal.PeerID) error {
	t.changing.Lock()
	defer t.changing.Unlock()
	if t.follows(peer) {
		return nil
	}
	if err := t.journal.Dir.Open(); err != nil {
		return err
	}

	// The records begin before the follower is stored. A crash in between leaves only some that nobody needs.
	t.journal.Log.PauseOperations()
	t.journal.SetFollowed(true)
	now := t.positionToKeep()
	t.journal.Log.ResumeOperations()

	err := t.update(func(s *state) { s.Followers[peer] = Follower{Sent: now, Confirmed: now, Keep: now.Address} })
	if err != nil {
		t.releaseJournal()
	}
	return err
}

// Unfollow stops keeping the journal for a peer.
func (t *Table) Unfollow(peer journal.PeerID) error {
	t.changing.Lock()
	defer t.changing.Unlock()
	if !t.follows(peer) {
		return nil
	}
	if err := t.update(func(s *state) { delete(s.Followers, peer) }); err != nil {
		return err
	}
	t.releaseJournal()
	return nil
}

// releaseJournal forgets the gaps that every follower is past. Once there is no follower, it
// also ends the recording for them.
func (t *Table) releaseJournal() {
	followers := t.current.Load().Followers
	if len(followers) == 0 {
		t.journal.Log.PauseOperations()
		t.journal.SetFollowed(false)
		t.journal.Log.ResumeOperations()
		t.journal.Gaps.ForgetAll()
		return
	}
	confirmed := format.Epoch(math.MaxUint64)
	for _, f := range followers {
		confirmed = min(confirmed, f.Confirmed.Epoch)
	}
	t.journal.Gaps.ForgetThrough(confirmed)
}

// Sending notes where a batch ends. It must precede telling the peer to commit that batch.
func (t *Table) Sending(peer journal.PeerID, at journal.Position) error {
	return t.updateFollower(peer, func(f *Follower) { f.Sent = at })
}

// Confirm lets the records before a position go, as far as a peer is concerned.
func (t *Table) Confirm(peer journal.PeerID, at journal.Position) error {
	return t.updateFollower(peer, func(f *Follower) {
		f.Confirmed = at
		f.Keep = max(f.Keep, at.Address)
	})
}

func (t *Table) updateFollower(peer journal.PeerID, edit func(*Follower)) error {
	t.changing.Lock()
	defer t.changing.Unlock()
	if !t.follows(peer) {
		return nil
	}
	f := t.Follower(peer)
	edit(&f)
	if err := t.update(func(s *state) { s.Followers[peer] = f }); err != nil {
		return err
	}
	t.releaseJournal()
	return nil
}

// OpenView ends the epoch, makes it durable, and keeps the tree as it then is for a peer.
// atBoundary runs at that moment, while operations are paused.
func (t *Table) OpenView(peer journal.PeerID, atBoundary func()) (*snapshot.View, error) {
	pin, err := t.pin(peer, atBoundary)
	if err != nil {
		return nil, err
	}
	view := snapshot.NewView(t.journal, pin)
	if err := t.journal.Log.Commit(); err != nil {
		view.Close()
		return nil, err
	}
	return view, nil
}

func (t *Table) pin(peer journal.PeerID, atBoundary func()) (*journal.Pin, error) {
	j := t.journal
	// Half a rollback is no state to show.
	j.Retention.Lock()
	defer j.Retention.Unlock()
	t.changing.Lock()
	defer t.changing.Unlock()
	j.Log.PauseOperations()
	defer j.Log.ResumeOperations()

	atBoundary()
	if !t.follows(peer) || t.HalfApplied() {
		return nil, format.Errorf(syscall.EAGAIN, "the tree is at no epoch boundary")
	}
	now := j.Position()
	j.Gaps.Close(now.Boundary)

	// A peer that had fallen too far behind has records again from here on.
	if f := t.Follower(peer); f.Keep > now.Address {
		f.Keep = now.Address
		next := t.current.Load().clone()
		next.Followers[peer] = f
		t.section.Stage(next)
		t.publish(next)
	}
	return j.Segments.Pin(now), nil
}

// Trim gives up the records of the followers who hold too much of the log. Their next batch
// takes a scan of the tree.
func (t *Table) Trim() error {
	t.changing.Lock()
	defer t.changing.Unlock()
	var behind []journal.PeerID
	for peer, f := range t.current.Load().Followers {
		if f.Keep != changelog.NoImages && t.bytesFrom(f.Keep) > t.journal.MaxRecords {
			behind = append(behind, peer)
		}
	}
	if len(behind) == 0 {
		return nil
	}
	err := t.update(func(s *state) {
		for _, peer := range behind {
			f := s.Followers[peer]
			f.Keep = changelog.NoImages
			s.Followers[peer] = f
		}
	})
	// No record could be freed before this is stored, so on a full disk it waits for the next round.
	if llog.IsFull(err) {
		return nil
	}
	return err
}

// bytesFrom returns the space that the log takes from an address on.
func (t *Table) bytesFrom(first llog.Address) int64 {
	var bytes int64
	for _, info := range t.journal.Log.Catalog().Logs() {
		if info.ID >= first.Log() {
			bytes += info.Used
		}
	}
	return bytes
}

// NoteDowntime opens a gap for what the followers may have missed while no server ran.
func (t *Table) NoteDowntime(past changelog.Past) {
	if !t.journal.Followed() {
		return
	}
	switch {
	case past.LostCache || past.Broken:
		// They may have been sent what the disk then lost.
		t.journal.OpenGap(journal.Always)
	case past.Stopped != 0:
		t.journal.OpenGap(past.Stopped - tree.ClockSlack)
	case !past.Covered:
		t.journal.OpenGap(t.lastRecorded() - tree.ClockSlack)
	}
}

// lastRecorded returns a time up to which the last run is known to have recorded every change.
func (t *Table) lastRecorded() format.Time {
	var latest journal.Position
	for _, f := range t.current.Load().Followers {
		if f.Confirmed.Epoch > latest.Epoch {
			latest = f.Confirmed
		}
	}
	last := latest.Time
	// After an error an earlier time does as well.
	_ = t.journal.ReadFrom(latest.Address).ReadAll(func(r *journal.Record) error {
		last = max(last, r.Time)
		return nil
	})
	return last
}

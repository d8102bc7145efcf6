package undo

import (
	"cmp"
	"errors"
	"maps"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

// While other volumes follow this one, every operation leaves images. Those between two
// positions say what has changed, so they are the journal. They hold no old data unless
// a fileset has undo, or a View is open.

const (
	maxGaps = 16
	// lapseCheck is how many records pass between two looks at the journal's size.
	lapseCheck = 256
	forever    = format.Time(math.MaxInt64)
)

// PeerID numbers the volumes that this one sends changes to, or takes them from. 0 is none.
type PeerID uint32

// Origin says who made a change.
type Origin struct {
	Caller format.Caller
	Cookie format.Cookie
	Via    PeerID // the volume that it came from
}

// Position is a boundary with its place in the log. The zero value is before everything.
type Position struct {
	Boundary
	Cookie llog.Address `json:"cookie"`
	// Shape is the sender's, and says which part of the tree it had sent by then.
	Shape uint64 `json:"shape"`
}

type follower struct {
	Sent      Position `json:"sent"`
	Confirmed Position `json:"confirmed"`
	// Keep is its first record, or NoImages once it has fallen too far behind.
	Keep llog.Address `json:"keep"`
}

// gap is a time in which files could change with no record, and the epoch that ended it.
type gap struct {
	From  format.Time  `json:"from"`
	To    format.Time  `json:"to"` // 0 until changes are recorded again
	Epoch format.Epoch `json:"epoch"`
}

// journal is what is not stored.
type journal struct {
	on      atomic.Bool
	cookie  atomic.Uint64
	changes atomic.Uint64
	waiting atomic.Pointer[chan struct{}]
}

func (j *journal) note() {
	j.changes.Add(1)
	if waiting := j.waiting.Swap(nil); waiting != nil {
		close(*waiting)
	}
}

// Journaling reports whether any volume follows this one. It changes only while the log's
// Gate is held exclusively.
func (u *Undo) Journaling() bool { return u.journal.on.Load() }

// Changed returns a count of changes, and a channel that is closed once that has grown.
func (u *Undo) Changed() (uint64, <-chan struct{}) {
	for {
		waiting := u.journal.waiting.Load()
		if fresh := make(chan struct{}); waiting == nil && u.journal.waiting.CompareAndSwap(nil, &fresh) {
			waiting = &fresh
		}
		if waiting != nil {
			return u.journal.changes.Load(), *waiting
		}
	}
}

// Quiet returns how long ago the last operation began.
func (u *Undo) Quiet() time.Duration { return time.Since(format.Time(u.active.Load()).UTC()) }

// Peers returns all that have a cursor.
func (u *Undo) Peers() []PeerID {
	u.mu.Lock()
	defer u.mu.Unlock()
	return slices.AppendSeq(slices.Collect(maps.Keys(u.Followers)), maps.Keys(u.Receipts))
}

// Follow keeps the journal for a peer from now on, unless it is kept already.
func (u *Undo) Follow(peer PeerID) error {
	u.cfg.Log.PauseOperations()
	defer u.cfg.Log.ResumeOperations()
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.Followers[peer] != nil {
		return nil
	}
	if err := u.openDir(); err != nil {
		return err
	}
	now := u.position()
	u.Followers[peer] = &follower{Sent: now, Confirmed: now, Keep: now.Cookie}
	err := u.save()
	if err != nil {
		delete(u.Followers, peer)
	}
	return err
}

// Unfollow ends that.
func (u *Undo) Unfollow(peer PeerID) error {
	u.cfg.Log.PauseOperations()
	defer u.cfg.Log.ResumeOperations()
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.Followers[peer] == nil {
		return nil
	}
	delete(u.Followers, peer)
	u.pruneGaps()
	return u.save()
}

// Sending notes where a batch ends, before the peer is told to commit it.
func (u *Undo) Sending(peer PeerID, at Position) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	if f := u.Followers[peer]; f != nil {
		f.Sent = at
	}
	return u.save()
}

// Confirm lets the records before a position be cancelled, as far as a peer is concerned.
func (u *Undo) Confirm(peer PeerID, at Position) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	f := u.Followers[peer]
	if f == nil {
		return nil
	}
	f.Confirmed, f.Keep = at, max(f.Keep, at.Cookie)
	u.pruneGaps()
	return u.save()
}

// Cursors returns how far a peer's changes have been sent, and how far it has confirmed them.
func (u *Undo) Cursors(peer PeerID) (sent, confirmed Position) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if f := u.Followers[peer]; f != nil {
		return f.Sent, f.Confirmed
	}
	return Position{}, Position{}
}

var errEnough = errors.New("enough")

// Behind returns the time of the oldest change that a peer has not confirmed, or 0. It
// also reports whether the journal lacks some of them, so that the tree must be scanned.
func (u *Undo) Behind(peer PeerID) (since format.Time, lacking bool) {
	_, from := u.Cursors(peer)
	gaps, kept := u.gapsAfter(peer, from)
	if from == (Position{}) || !kept {
		return from.Time, !kept
	}
	_ = u.records(from.Cookie, func(r *record, _ int) error { // Status tells of damage.
		if r.by.Via == peer || !r.changes() {
			return nil
		}
		since = r.Time
		return errEnough
	})
	return since, len(gaps) > 0
}

// gapsAfter returns the spans of ctimes for which the journal cannot vouch after a
// position, and whether it has the records from there on.
func (u *Undo) gapsAfter(peer PeerID, from Position) (gaps []gap, kept bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	f := u.Followers[peer]
	if f == nil || from.Epoch < f.Confirmed.Epoch {
		return []gap{{From: math.MinInt64, To: forever}}, false
	}
	if kept = f.Keep <= from.Cookie; !kept {
		gaps = append(gaps, gap{From: from.Time - tree.ClockSlack, To: forever})
	}
	for _, g := range u.Gaps {
		if g.To == 0 || g.Epoch > from.Epoch {
			gaps = append(gaps, gap{From: g.From, To: cmp.Or(g.To, forever)})
		}
	}
	return gaps, kept
}

// The functions below need mu.

// position ends the open epoch. It also needs the Gate.
func (u *Undo) position() Position {
	return Position{Boundary: u.boundary(), Cookie: u.cfg.Log.Catalog().End()}
}

// openGap notes that changes go unrecorded from a time on. It reports whether that is news.
func (u *Undo) openGap(from format.Time) bool {
	if len(u.Followers) == 0 || slices.ContainsFunc(u.Gaps, func(g gap) bool { return g.To == 0 && g.From <= from }) {
		return false
	}
	if u.Gaps = append(u.Gaps, gap{From: from}); len(u.Gaps) > maxGaps {
		u.Gaps[1].From = min(u.Gaps[0].From, u.Gaps[1].From)
		u.Gaps = u.Gaps[1:]
	}
	u.journal.note()
	return true
}

// closeGaps may go unsaved: a gap that stays open only makes a scan find more.
func (u *Undo) closeGaps(end Boundary) {
	for i := range u.Gaps {
		if g := &u.Gaps[i]; g.To == 0 {
			g.To, g.Epoch = end.Time, end.Epoch
		}
	}
}

func (u *Undo) pruneGaps() {
	u.Gaps = slices.DeleteFunc(u.Gaps, func(g gap) bool {
		for _, f := range u.Followers {
			if g.To == 0 || g.Epoch > f.Confirmed.Epoch {
				return false
			}
		}
		return true
	})
}

// lapse gives up the records of those who hold too much of the log.
func (u *Undo) lapse() (changed bool) {
	if len(u.Followers) == 0 {
		return false
	}
	logs := u.cfg.Log.Catalog().Logs()
	for _, f := range u.Followers {
		var bytes int64
		for _, info := range logs {
			if info.ID >= f.Keep.Log() {
				bytes += info.Used
			}
		}
		if f.Keep != changelog.NoImages && bytes > u.cfg.MaxRecords {
			f.Keep, changed = changelog.NoImages, true
		}
	}
	return changed
}

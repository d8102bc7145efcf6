package undo

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/undo/journal"
)

const (
	// trimPause is the least time between two rounds.
	trimPause = 200 * time.Millisecond
	// spaceEvery is how often free space is looked at, as others can use it up too.
	spaceEvery = time.Minute
	// syncAfter is the quiet time after which undo is made to survive a power failure.
	syncAfter = 10 * time.Second
	// commitRetry is the time between two attempts to store a state that has found no room.
	commitRetry = time.Second

	// The disk is short of space below this share of it, or this amount if that is less.
	lowShare = 50
	lowBytes = 1 << 30
	// leastToDrop is how much undo is kept even then, until an operation finds the disk full.
	leastToDrop = 1 << 20
)

// trimmer applies the rules of retention in the background, and frees what they release.
type trimmer struct {
	journal *journal.Journal
	ledger  *ledger
	peers   Peers
}

func (t *trimmer) run(ctx context.Context) {
	var due <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-t.journal.Activity.TrimDue():
		case <-due:
		}
		if err := t.round(); err != nil {
			slog.Error("cannot keep undo within its limits", "error", err)
		}
		due = nil
		if wait := t.nextRound(); wait > 0 {
			due = time.After(wait)
		}
		select {
		case <-ctx.Done():
		case <-time.After(trimPause):
		}
	}
}

func (t *trimmer) round() error {
	err := t.trim()
	if t.journal.State.Deferred() {
		err = errors.Join(err, t.journal.Segments.Commit())
	}
	if t.journal.Activity.Quiet() >= syncAfter {
		err = errors.Join(err, t.journal.Segments.Sync())
	}
	return err
}

// nextRound returns how long the next round can wait if nothing happens. 0 is for ever.
func (t *trimmer) nextRound() time.Duration {
	if t.journal.State.Deferred() {
		return commitRetry
	}
	wait := spaceEvery
	if t.journal.Segments.Unsynced() {
		wait = syncAfter / 2
	}
	idle := false
	t.ledger.look(func(s *state, segments journal.SegmentList) {
		idle = len(segments) == 0
		if segments.OldestOf(journal.Transit) != nil {
			wait = journal.Linger
		}
		for _, c := range s.Covers {
			if oldest := segments.OldestOf(c.Set); oldest != nil && c.Limits.Keep > 0 {
				wait = min(wait, c.Limits.Keep-time.Since(oldest.End.Time.UTC()))
			}
		}
	})
	if idle {
		return 0
	}
	return max(wait, time.Millisecond)
}

// trim does nothing during a rollback or a batch, which wakes the trimmer when it ends.
func (t *trimmer) trim() error {
	if !t.journal.Retention.TryLock() {
		return nil
	}
	defer t.journal.Retention.Unlock()

	if err := t.peers.Trim(); err != nil {
		return err
	}
	halfApplied := t.peers.HalfApplied()
	released := t.ledger.release(func(r *retention) { r.applyLimits(t.journal.MaxRecords, halfApplied) })
	if released || t.journal.Segments.AnyUnneeded() {
		if err := t.drop(); err != nil {
			return err
		}
	}
	for t.shortOfSpace() {
		if dropped, err := t.dropOldest("the disk was short of space"); !dropped || err != nil {
			return err
		}
	}
	return nil
}

func (t *trimmer) shortOfSpace() bool {
	worthDropping := false
	t.ledger.look(func(s *state, segments journal.SegmentList) {
		worthDropping = slices.ContainsFunc(s.Covers, func(c *cover) bool { return segments.BytesOf(c.Set) > leastToDrop })
	})
	var fs unix.Statfs_t
	if !worthDropping || unix.Fstatfs(t.journal.Tree.FD(), &fs) != nil || fs.Blocks == 0 {
		return false
	}
	fewBlocks := fs.Bavail < min(fs.Blocks/lowShare, lowBytes/uint64(fs.Frsize))
	fewInodes := fs.Ffree < fs.Files/lowShare/10
	return fewBlocks || fewInodes
}

// dropOldest frees the oldest segment, and reports whether there was one that could go.
func (t *trimmer) dropOldest(why string) (bool, error) {
	if t.peers.HalfApplied() {
		return false, nil
	}
	lostUndo := false
	if !t.ledger.release(func(r *retention) { lostUndo = r.releaseOldest(why) }) {
		return false, nil
	}
	err := t.drop()
	if lostUndo {
		t.journal.Store.Notify("the oldest undo was dropped because " + why)
	}
	return true, err
}

// drop frees the segments that have been released.
func (t *trimmer) drop() error {
	t.ledger.change((*state).forgetOldWindows)
	return t.journal.Segments.Drop()
}

package cursor

import (
	"errors"
	"fmt"
	"log/slog"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// begunBatch is a batch that has begun to change the tree.
type begunBatch struct {
	Peer journal.PeerID `json:"peer"`
	// Before is this volume's position before the batch, and To is the peer's at its end.
	Before journal.Position `json:"before"`
	To     journal.Position `json:"to"`
	// Forward says that it can only be finished, and Back that it can only be taken back.
	Forward bool `json:"forward,omitempty"`
	Back    bool `json:"back,omitempty"`
}

// HalfApplied reports whether a batch has begun to change the tree, and has not ended.
func (t *Table) HalfApplied() bool { return t.current.Load().Applying != nil }

// Torn reports whether a batch has failed, and could not be taken back either. Repair tries again.
func (t *Table) Torn() bool { return t.torn.Load() }

func (t *Table) isApplying(peer journal.PeerID) bool {
	begun := t.current.Load().Applying
	return begun != nil && begun.Peer == peer
}

// OpenStage opens the stage on which a peer's next batch is gathered.
func (t *Table) OpenStage(peer journal.PeerID) (*restore.Stage, error) {
	if t.isApplying(peer) {
		return nil, format.Errorf(syscall.EIO, "a batch is half applied, and has yet to be taken back")
	}
	return t.restorer.OpenStage(peer)
}

// DiscardStage frees all that is staged for a peer, unless a batch that is half applied needs it.
func (t *Table) DiscardStage(peer journal.PeerID) error {
	if t.isApplying(peer) {
		return nil
	}
	return t.restorer.DiscardStage(peer)
}

// Apply makes the tree match a batch, durably and with its receipt, or leaves it as it was.
// Users must be held off meanwhile, and the staged files must be on the disk.
func (t *Table) Apply(stage *restore.Stage, b *restore.Batch, mount restore.Mount) error {
	t.journal.Retention.Lock()
	defer t.journal.Activity.WakeTrimmer()
	defer t.journal.Retention.Unlock()

	p, err := stage.Keep(b)
	if err != nil {
		return err
	}
	begun, err := t.begin(stage.Peer, b.To)
	if err != nil {
		return err
	}
	err = t.finish(begun, t.restorer.ApplyBatch(p, begun.Peer, true, mount))
	if err == nil {
		return nil
	}
	if backErr := t.takeBack(begun, mount); backErr != nil {
		return fmt.Errorf("%w, and taking the batch back failed too: %w", err, backErr)
	}
	return err
}

// begin stores that a batch begins at the present position.
func (t *Table) begin(peer journal.PeerID, to journal.Position) (begunBatch, error) {
	t.changing.Lock()
	defer t.changing.Unlock()
	t.journal.Log.PauseOperations()
	begun := begunBatch{Peer: peer, Before: t.positionToKeep(), To: to}
	t.journal.Log.ResumeOperations()
	return begun, t.update(func(s *state) { s.Applying = &begun })
}

func (t *Table) setApplying(begun *begunBatch) error {
	t.changing.Lock()
	defer t.changing.Unlock()
	return t.update(func(s *state) { s.Applying = begun })
}

// finish follows a run towards the batch or back from it, and is given that run's error. If
// there is none, it makes the tree durable, and then ends the batch and moves the receipt in one commit.
func (t *Table) finish(begun begunBatch, runErr error) error {
	j := t.journal
	j.Log.EndEpoch()
	if runErr != nil {
		return runErr
	}
	if err := errors.Join(j.Tree.Sync(), j.Log.Commit()); err != nil {
		return err
	}

	t.changing.Lock()
	defer t.changing.Unlock()
	receipt := Receipt{Expect: begun.To, At: format.Now()}
	if begun.Back {
		was := t.Receipt(begun.Peer)
		receipt.Expect = was.Expect
		// The new At would hide what a look at an exposed tree is to find.
		receipt.Doubt = was.Doubt || was.Exposed
	}
	err := t.update(func(s *state) {
		s.Receipts[begun.Peer] = receipt
		s.Applying = nil
	})
	if err == nil {
		t.torn.Store(false)
	}
	return err
}

// takeBack rolls back the operations of one batch, and no others.
func (t *Table) takeBack(begun begunBatch, mount restore.Mount) error {
	t.torn.Store(true)
	t.restorer.ReleaseReserve(begun.Peer)
	begun.Back = true
	if err := t.setApplying(&begun); err != nil {
		return err
	}
	p, err := t.restorer.PlanTakeBack(begun.Peer, begun.Before)
	if err != nil {
		return err
	}
	return t.finish(begun, t.restorer.TakeBack(p, begun.Peer, mount))
}

// Repair brings a tree whose batch is half applied to a boundary. Users must be held off meanwhile.
func (t *Table) Repair(mount restore.Mount) error {
	t.journal.Retention.Lock()
	defer t.journal.Retention.Unlock()
	begun := t.current.Load().Applying
	if begun == nil {
		return nil
	}
	if !begun.Forward {
		return t.takeBack(*begun, mount)
	}
	t.torn.Store(true)
	p, err := t.restorer.ReadPlan(begun.Peer)
	if err != nil {
		return err
	}
	return t.finish(*begun, t.restorer.ApplyBatch(p, begun.Peer, false, mount))
}

// RecoverBatch deals with a batch that a crash has interrupted. After a kill it is taken back.
// After a power failure its images may be lost, but the batch itself is on the disk, and is finished.
func (t *Table) RecoverBatch(past changelog.Past) error {
	if !t.HalfApplied() {
		return nil
	}
	begun := *t.current.Load().Applying
	if past.LostCache || past.Broken {
		begun.Forward = true
	}

	hopeless := past.Broken || (begun.Forward && begun.Back)
	if !hopeless {
		err := t.setApplying(&begun)
		if err == nil {
			err = t.Repair(restore.NoMount{})
		}
		if err != nil {
			slog.Error("a batch that was interrupted is still half applied", "error", err)
		}
		// What has failed for lack of room is tried again while the volume runs.
		hopeless = err != nil && !errors.Is(err, syscall.ENOSPC)
	}
	if hopeless {
		t.journal.Store.Notify(
			"a batch that was interrupted could be neither finished nor taken back; the next one compares every file")
		t.torn.Store(false)
		if err := t.setApplying(nil); err != nil {
			return err
		}
	} else if past.Covered {
		return nil
	}
	// The tree has lain open, or worse.
	return t.SetReceipt(begun.Peer, func(r *Receipt) { r.Doubt = true })
}

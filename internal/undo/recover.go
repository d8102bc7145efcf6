package undo

import (
	"fmt"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// Recover follows the log's recovery. It notes when changes may have gone unseen, and then
// finishes or takes back what a crash has interrupted.
func (u *Undo) Recover() error {
	j := u.journal
	if !j.Dir.IsOpen() {
		return nil
	}
	past := j.Log.Past()
	var lastRecord format.Time
	if past.Stopped == 0 && !past.Broken {
		var err error
		if lastRecord, err = j.Recover(); err != nil {
			return err
		}
	}

	u.peers.NoteDowntime(past)
	u.noteDowntime(past, lastRecord)
	// The server may have died between storing a cover and starting it.
	u.ledger.change(u.startCovers)
	if err := j.Segments.Commit(); err != nil {
		return err
	}
	if err := j.Segments.RemoveUnlisted(); err != nil {
		return err
	}
	if err := u.peers.RecoverBatch(past); err != nil {
		return err
	}
	u.recoverRollback()
	return nil
}

// noteDowntime gives up the undo that a failure may have spoilt, or else opens a window.
func (u *Undo) noteDowntime(past changelog.Past, lastRecord format.Time) {
	switch {
	case past.Broken:
		u.forfeitAll("the log was repaired, or the volume copied")
	case past.LostCache && !past.Synced && u.journal.Segments.Unsynced():
		if u.begunRollback() != nil {
			u.journal.Store.Notify("a rollback was left unfinished because " + past.Cause)
		}
		u.forfeitAll(past.Cause + " while files were changing")
	default:
		u.ledger.change(func(s *state) {
			if w := s.downtimeWindow(past, lastRecord); w != nil {
				s.Windows = append(s.Windows, w)
			}
		})
	}
}

// downtimeWindow returns the window for the time in which no server ran, or nil if nothing
// with undo could change then.
func (s *state) downtimeWindow(past changelog.Past, lastRecord format.Time) *restore.Window {
	// A change that needs no image of its own comes at most this long after one that has.
	const lag = 2 * journal.QuietTime
	if len(s.Covers) == 0 || past.Covered {
		return nil
	}
	if past.Stopped != 0 {
		// Operations go on between the order to stop and the end.
		from := past.Stopped - tree.ClockSlack
		grace := max(past.Stopped, s.Closed)
		return &restore.Window{From: from, Explains: from - lag, Grace: grace, Why: "while the server was stopped"}
	}
	for _, c := range s.Covers {
		lastRecord = max(lastRecord, c.Horizon.Time)
	}
	return &restore.Window{From: lastRecord, Explains: lastRecord - lag, Grace: lastRecord + lag, Why: "while the server was down"}
}

// forfeitAll gives up all undo, and with it a rollback that has begun.
func (u *Undo) forfeitAll(why string) {
	var all []fileset.ID
	u.ledger.change(func(s *state) {
		s.Rollback = nil
		for _, c := range s.Covers {
			all = append(all, c.Set)
		}
	})
	u.journal.SetProtected(false)
	u.ledger.Forfeit(all, why)
}

func (u *Undo) begunRollback() *begunRollback {
	var begun *begunRollback
	u.ledger.look(func(s *state, _ journal.SegmentList) { begun = s.Rollback })
	return begun
}

// recoverRollback tells the administrator of its outcome, and never fails the start.
func (u *Undo) recoverRollback() {
	begun := u.begunRollback()
	if begun == nil {
		return
	}
	if err := u.finishRollback(begun); err != nil {
		u.journal.Store.Notify(fmt.Sprintf("the rollback that was interrupted could not be finished: %v", err))
		return
	}
	u.journal.Store.Notify(fmt.Sprintf("the rollback to epoch %d was interrupted, and is now finished; one to epoch %d undoes it",
		begun.To.Epoch, begun.Before))
}

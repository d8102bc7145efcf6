package undo

import (
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// Change is an administrator's change that has been stored, and has yet to take effect. It
// comes in steps so that operations never wait for the disk: Apply, which is quick, runs while
// they are paused, and Finish afterwards. A crash in between lets the change take effect at
// the next start.
//
// No two changes may overlap, and none may overlap a rollback.
type Change struct {
	apply, cancel func()
	finish        func() error
}

// Apply makes the change take effect. Operations must be paused.
func (c *Change) Apply() {
	lockorder.AssertHeldAlone[lockorder.Gate]()
	if c.apply != nil {
		c.apply()
	}
}

// Cancel takes the place of Apply and Finish for a change of members that has not come about.
func (c *Change) Cancel() {
	if c.cancel != nil {
		c.cancel()
	}
}

// Finish stores the moment at which the change took effect.
func (c *Change) Finish() error {
	if c.finish == nil {
		return nil
	}
	return c.finish()
}

// changeOf returns a Change whose Apply edits the state.
func (u *Undo) changeOf(apply func(*state)) Change {
	return Change{
		apply: func() { u.ledger.change(apply) },
		finish: func() error {
			defer u.journal.Activity.WakeTrimmer()
			return u.journal.Segments.Commit()
		},
	}
}

// On starts to keep undo for a fileset, or changes its limits.
func (u *Undo) On(set *fileset.Set, limits journal.Limits) (Change, error) {
	if limits.Keep < 0 || limits.MaxSize < 0 {
		return Change{}, format.Errorf(syscall.EINVAL, "a limit of undo cannot be negative")
	}
	if err := u.journal.Dir.Open(); err != nil {
		return Change{}, err
	}

	var c *cover
	var oldLimits journal.Limits
	err := u.ledger.store(func(s *state) {
		c = s.coverOf(set.ID)
		if c == nil {
			c = &cover{Set: set.ID, Horizon: pendingHorizon, Why: "it was turned on then"}
			s.Covers = append(s.Covers, c)
		}
		oldLimits = c.Limits
		c.Limits = limits
	}, func(s *state) {
		c.Limits = oldLimits
		if c.isPending() {
			s.removeCover(set.ID)
		}
	})
	if err != nil {
		return Change{}, err
	}
	return u.changeOf(u.startCovers), nil
}

// startCovers makes the stored covers take effect, the new ones with the present as their horizon.
func (u *Undo) startCovers(s *state) {
	for _, c := range s.Covers {
		if c.isPending() {
			c.Horizon = journal.BoundaryNow(u.journal.Log)
		}
	}
	u.ledger.publishCoverage(s)
}

// Off stops keeping undo for a fileset. What was kept is dropped by the next Trim.
func (u *Undo) Off(set *fileset.Set) (Change, error) {
	if !u.Has(set) {
		return Change{}, format.Errorf(syscall.ENOENT, "fileset %s has no undo", format.Quote(set.Name))
	}
	// Nothing goes unseen in this window. It only says that files have lost their undo.
	w := &restore.Window{From: journal.Forever, Members: true}
	err := u.ledger.store(func(s *state) {
		s.coverOf(set.ID).leaving = true
		s.Windows = append(s.Windows, w)
	}, func(s *state) {
		s.coverOf(set.ID).leaving = false
		s.removeWindow(w)
	})
	if err != nil {
		return Change{}, err
	}
	return u.changeOf(func(s *state) {
		w.To = format.Now()
		w.From = w.To
		s.removeCover(set.ID)
		u.ledger.publishCoverage(s)
	}), nil
}

// ChangeMembers must be stored before a change to a fileset's members is, and be applied
// together with it. Files that join bring changes with them that have no images.
func (u *Undo) ChangeMembers(set *fileset.Set) (Change, error) {
	if !u.Has(set) {
		return Change{}, nil
	}
	w := &restore.Window{Grace: journal.Forever, Members: true, Why: "before it was added to fileset " + format.Quote(set.Name)}
	revert := func(s *state) { s.removeWindow(w) }
	if err := u.ledger.store(func(s *state) { s.Windows = append(s.Windows, w) }, revert); err != nil {
		return Change{}, err
	}
	c := u.changeOf(func(*state) {
		w.To = journal.BoundaryNow(u.journal.Log).Time
		w.Grace = w.To
		journal.AwaitFileClock(w.To)
	})
	c.cancel = func() { u.ledger.change(revert) }
	return c, nil
}

// Exposed notes that files could be changed around the mount from a time until now.
func (u *Undo) Exposed(from format.Time, why string) error {
	if !u.journal.Active() {
		return nil
	}
	from -= tree.ClockSlack
	u.journal.OpenGap(from)
	u.ledger.change(func(s *state) {
		if len(s.Covers) > 0 {
			now := format.Now()
			s.Windows = append(s.Windows, &restore.Window{From: from, To: now, Explains: from, Grace: now, Why: why})
		}
	})
	return u.journal.State.Commit()
}

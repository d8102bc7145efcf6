package undo

import (
	"errors"
	"fmt"
	"log/slog"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
)

// Receipt says how far a peer's changes have been applied.
type Receipt struct {
	Expect Position    `json:"expect"`
	At     format.Time `json:"at"` // no file was changed for the peer after it
	// Doubt says that the tree may not be what the peer had at Expect.
	Doubt bool `json:"doubt,omitempty"`
	// Exposed says that it has lain open since, and has yet to be looked at.
	Exposed bool `json:"exposed,omitempty"`
}

// applying is a batch that has begun to change the tree.
type applying struct {
	Peer   PeerID   `json:"peer"`
	Before Position `json:"before"`
	To     Position `json:"to"`
	// Forward says that it can only be finished, and Back that it can only be taken back.
	Forward bool `json:"forward,omitempty"`
	Back    bool `json:"back,omitempty"`
}

var errTorn = format.Errorf(syscall.EIO, "a batch is half applied, and has yet to be taken back")

// Receipt returns a peer's.
func (u *Undo) Receipt(peer PeerID) Receipt {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.Receipts[peer]
}

// SetReceipt changes a peer's receipt. One that is left zero is forgotten.
func (u *Undo) SetReceipt(peer PeerID, change func(*Receipt)) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	was := u.Receipts[peer]
	r := was
	if change(&r); r == was {
		return nil
	}
	if u.Receipts[peer] = r; r == (Receipt{}) {
		delete(u.Receipts, peer)
	}
	err := u.save()
	if err != nil {
		u.Receipts[peer] = was
	}
	return err
}

// Torn reports whether a batch has failed, and could not be taken back either.
func (u *Undo) Torn() bool { return u.torn.Load() }

// Differences returns what applying a batch would change.
func (s *Stage) Differences(b *Batch) ([]Difference, error) {
	p, _, err := s.plan(b)
	if err != nil {
		return nil, err
	}
	return p.differences(), p.failed
}

// Apply makes the tree match a batch, durably and with its receipt, or leaves it as it
// was. Users must be held off meanwhile, and the staged files be on the disk.
func (s *Stage) Apply(b *Batch, mount Mount) error {
	u := s.undo
	u.rolling.Lock()
	defer u.stir()
	defer u.rolling.Unlock()
	p, encoded, err := s.plan(b)
	if err == nil {
		err = s.keep(encoded)
	}
	if err != nil {
		return err
	}
	u.cfg.Log.PauseOperations()
	u.mu.Lock()
	a := &applying{Peer: s.peer, Before: u.position(), To: b.To}
	u.mu.Unlock()
	u.cfg.Log.ResumeOperations()
	if err := u.setApplying(a); err != nil {
		return err
	}
	if err = u.runBatch(a, p, mount); err != nil {
		if backErr := u.takeBack(a, mount); backErr != nil {
			return fmt.Errorf("%w, and taking the batch back failed too: %w", err, backErr)
		}
	}
	return err
}

func (u *Undo) setApplying(a *applying) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	was := u.Applying
	u.Applying = a
	err := u.save()
	if err != nil {
		u.Applying = was
	}
	return err
}

// runBatch carries a plan out, towards the batch or back from it, and commits that.
func (u *Undo) runBatch(a *applying, p *plan, mount Mount) error {
	r := newRunner(p, Origin{Caller: format.UnknownCaller(), Via: a.Peer}, mount)
	if r.stage, r.reversible = stageOf(a.Peer), !a.Back && !a.Forward; !a.Back {
		r.flags = 0
	}
	err := r.run(func(int, int) {})
	if u.cfg.Log.EndEpoch(); err != nil {
		return err
	}
	if err := errors.Join(u.cfg.Tree.Sync(), u.cfg.Log.Commit()); err != nil {
		return err
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	was := u.Receipts[a.Peer]
	now := Receipt{Expect: a.To, At: format.Now()}
	if a.Back {
		now.Expect, now.Doubt = was.Expect, was.Doubt || was.Exposed // The new At would hide what that is to find.
	}
	u.Receipts[a.Peer], u.Applying = now, nil
	if err := u.save(); err != nil {
		u.Receipts[a.Peer], u.Applying = was, a
		return err
	}
	u.torn.Store(false)
	return nil
}

// takeBack rolls back the operations of one batch, and no others.
func (u *Undo) takeBack(a *applying, mount Mount) error {
	u.torn.Store(true)
	_ = unix.Unlinkat(u.dirFD(), stageOf(a.Peer).name()+"/"+reserveName, 0) // An earlier try may have.
	back := *a
	back.Back = true
	if err := u.setApplying(&back); err != nil {
		return err
	}
	h := newHistory(a.Before.Boundary)
	err := u.records(a.Before.Cookie, func(r *record, _ int) error {
		if r.by.Via == a.Peer {
			h.add(r)
		}
		return nil
	})
	if err != nil {
		return err
	}
	l := newLayout(u.cfg.Tree, h)
	if err := l.unnest(); err != nil {
		return err
	}
	p, err := u.planBatch(l, nil)
	if err != nil {
		return err
	}
	return u.runBatch(&back, p, mount)
}

// Mend tries again to bring a torn tree to a boundary. Users must be held off meanwhile.
func (u *Undo) Mend(mount Mount) error {
	u.rolling.Lock()
	defer u.rolling.Unlock()
	u.mu.Lock()
	a := u.Applying
	u.mu.Unlock()
	switch {
	case a == nil:
		return nil
	case !a.Forward:
		return u.takeBack(a, mount)
	}
	u.torn.Store(true)
	p, err := u.readPlan(a.Peer)
	if err != nil {
		return err
	}
	return u.runBatch(a, p, mount)
}

// recoverBatch deals with a batch that a crash has interrupted. After a kill it is taken
// back. After a power failure its undo may be lost, but the batch itself is on the disk.
func (u *Undo) recoverBatch(past changelog.Past) error {
	if u.Applying == nil {
		return nil
	}
	a := *u.Applying
	if past.LostCache || past.Broken {
		a.Forward = true
	}
	hopeless := past.Broken || (a.Forward && a.Back)
	if !hopeless {
		err := u.setApplying(&a)
		if err == nil {
			err = u.Mend(nobody{})
		}
		if err != nil {
			slog.Error("a batch that was interrupted is still half applied", "error", err)
		}
		if hopeless = err != nil && !errors.Is(err, syscall.ENOSPC); !hopeless && past.Covered {
			return nil
		}
	}
	if hopeless {
		u.cfg.Store.Notify("a batch that was interrupted could be neither finished nor taken back; the next one compares every file")
		u.torn.Store(false)
		if err := u.setApplying(nil); err != nil {
			return err
		}
	}
	return u.SetReceipt(a.Peer, func(r *Receipt) { r.Doubt = true }) // The tree has lain open, or worse.
}

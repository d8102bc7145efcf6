package replica

import (
	"errors"
	"log/slog"
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/undo"
)

// resumeHolding goes on with a lease from before a restart.
func (l *link) resumeHolding() {
	p := l.record.Permit
	l.lease = lease{term: 1, scaffolds: map[format.FID]bool{}}
	for _, fid := range p.Scaffolds {
		l.lease.scaffolds[fid] = true
	}
	if p.ID != 0 && !p.Returning {
		l.lease.until = l.cfg.Clock.reading(p.Until)
	}
}

func (l *link) scaffolds() (fids map[format.FID]bool) {
	l.look(func() { fids = l.lease.scaffolds })
	return fids
}

// accept stores a permit. Writing begins with its first renewal, which dates the lease.
func (c *conn) accept(grant *rpc.PeerMessage_Grant) error {
	p := permit{ID: permitID(grant.GetPermit()), Lease: time.Duration(grant.GetLease())}
	if p.ID == 0 || checkLease(p.Lease) != nil || c.expectation() == nil {
		return violation("its grant is bad")
	}
	scaffolds := map[format.FID]bool{}
	for _, x := range grant.GetScaffolds() {
		scaffolds[c.ids.local(idOf(x))] = true
	}
	p.Scaffolds = slices.Collect(maps.Keys(scaffolds))
	// A crash may have left an earlier permit's journal.
	if err := firstOr(c.cfg.Undo.Unfollow(c.id), func() error { return c.cfg.Undo.Follow(c.id) }); err != nil {
		return err
	}
	c.backlog.reset()
	return c.update(func(r *record) error {
		r.Permit = p
		return nil
	}, func() { c.lease, c.recalled = lease{term: c.lease.term, scaffolds: scaffolds}, false })
}

// reconcile deals with a permit that the master does not know. Usually just the news of
// its return was lost.
func (c *conn) reconcile(welcome *rpc.PeerMessage_Welcome) error {
	switch id := c.stored().Permit.ID; {
	case id == permitID(welcome.GetPermit()):
		return nil
	case id == 0:
		return violation("it tells of a permit that was never taken")
	}
	err := c.stopWriting()
	if err == nil {
		err = c.setAside("the master no longer knows of the permit")
	}
	return firstOr(firstOr(err, c.dropPermit), func() error { return lost("the permit has ended") })
}

// writeBack has the floor until the permit is handed back. welcome is nil if that was
// granted on this connection.
func (c *conn) writeBack(welcome *rpc.PeerMessage_Welcome) error {
	if asideNow, err := c.grantWish(welcome); err != nil || asideNow {
		return firstOr(err, func() error { return c.handBack(errConflict{"that was asked for"}) })
	}
	from := welcome.GetExpect()
	if _, confirmed := c.cfg.Undo.Cursors(c.id); welcome.GetDoubt() {
		from = nil
	} else if from == nil && confirmed.Shape == 0 { // No batch has been committed yet.
		from = positionMessage(confirmed)
	}
	l, err := c.lead(from)
	mustReturn := func() bool { return c.recalled || c.record.Permit.Returning || welcome.GetEvicted() }
	for last := false; !last && err == nil; {
		if _, err = l.await(mustReturn); err != nil {
			return err
		}
		if c.look(func() { last = mustReturn() }); last {
			err = c.stopWriting()
		}
		err = firstOr(err, func() error { return l.batch(nil) })
	}
	return c.handBack(err)
}

// handBack follows the last batch, which has ended with err.
func (c *conn) handBack(err error) error {
	if conflict, is := errors.AsType[errConflict](err); is {
		err = firstOr(c.stopWriting(), func() error { return c.setAside(conflict.why) })
	}
	if err != nil {
		return err
	}
	release := &rpc.PeerMessage_Release{Permit: uint64(c.stored().Permit.ID), Expect: c.expectation(), Deadline: c.deadline()}
	if err := c.send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Release_{Release: release}}); err != nil {
		return err
	}
	if _, err := expect(c, (*rpc.PeerMessage).GetReleased); err != nil {
		return err
	}
	return c.dropPermit()
}

// stopWriting ends the term for good. Changes that are under way end before the next View.
func (l *link) stopWriting() error {
	if p := l.stored().Permit; p.ID == 0 || p.Returning {
		return nil
	}
	l.mount.WriteMappings()
	return l.update(func(r *record) error {
		r.Permit.Returning, r.Permit.Until = r.Permit.ID != 0, moment{}
		return nil
	}, func() { l.lease.until = 0 })
}

func (l *link) dropPermit() error {
	err := l.cfg.Undo.SetReceipt(l.id, func(r *undo.Receipt) { r.At = format.Now() })
	if err == nil {
		err = l.update(func(r *record) error {
			r.Permit = permit{}
			return nil
		}, func() { l.wish = wish{} })
	}
	if err != nil {
		return err
	}
	slog.Info("handed the permit back", "replica", l.name)
	defer l.backlog.reset()
	return l.cfg.Undo.Unfollow(l.id)
}

// wish is a way out for a holder whose batch the master cannot take. It is granted at the
// start of a connection, when no batch or release can be under way.
type wish struct {
	resume   time.Duration // to write again, with this lease
	setAside bool
}

// grantWish also renews the lease, as the batch may end the connection at once. It reports
// whether the work is to be set aside.
func (c *conn) grantWish(welcome *rpc.PeerMessage_Welcome) (setAside bool, err error) {
	var w wish
	if c.look(func() { w = c.wish }); welcome == nil {
		return false, nil
	}
	if w.resume != 0 && !welcome.GetEvicted() {
		err = c.update(func(r *record) error {
			r.Permit.Returning = false
			return nil
		}, nil)
	}
	if err == nil && !welcome.GetEvicted() {
		if err = c.renew(w.resume); errors.Is(err, syscall.EKEYREVOKED) { // The recall follows.
			err = nil
		}
	}
	if err == nil && w.resume != 0 {
		c.tell(func() { c.wish.resume = 0 })
	}
	return w.setAside, err
}

// makeWish has the replica connect again.
func (l *link) makeWish(w wish) {
	l.tell(func() {
		if l.wish, l.asked = w, l.asked+1; l.conn != nil {
			l.conn.end(lost("it is connecting again"))
		}
	})
}

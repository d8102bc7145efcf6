package replica

import (
	"cmp"
	"context"
	"fmt"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// recallTime is how long a revocation lets a connected holder hand the permit back itself.
const recallTime = 5 * time.Second

func (m *Manager) asHolder() (*link, error) {
	if l := m.master.Load(); l != nil {
		return l, nil
	}
	return nil, format.Errorf(syscall.EINVAL, "%s is no replica; a master takes the permit back with 'lfs permit revoke'", format.Quote(m.cfg.Tree.Dir))
}

// Take gets the permit for this replica, or sets the lease of one that it holds.
func (m *Manager) Take(ctx context.Context, length time.Duration) error {
	l, err := m.asHolder()
	if length = cmp.Or(length, defaultLease); err == nil {
		err = checkLease(length)
	}
	if err != nil {
		return err
	}
	l.taking.Lock()
	defer l.taking.Unlock()
	if before := l.stored(); before.Permit.ID != 0 {
		if err := l.takeAgain(ctx, length); err != nil || l.stored().Permit.ID != 0 {
			return err
		}
	}
	c, err := l.reach(ctx)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.ctx, cancel)()
	_, err = c.ask(ctx, &rpc.AskRequest{What: rpc.AskRequest_TAKE, Lease: int64(length)})
	if err == nil {
		err = c.until(ctx, func() bool { return c.record.Permit.ID != 0 })
	}
	if err = firstOr(err, func() error { return c.renew(length) }); err != nil && c.ctx.Err() != nil {
		return c.cause()
	}
	return err
}

// takeAgain returns once the replica may write under the permit that it has, or has none.
func (l *link) takeAgain(ctx context.Context, length time.Duration) error {
	var c *conn
	if l.look(func() { c = l.conn }); c != nil && c.renew(length) == nil && !l.stored().Permit.Returning {
		return nil
	}
	defer l.tell(func() { l.wish.resume = 0 })
	l.makeWish(wish{resume: length})
	return l.untilStuck(ctx, func() bool { return l.record.Permit.ID == 0 || (l.wish.resume == 0 && l.cfg.Clock() < l.lease.until) })
}

// untilStuck is until, but gives up once two more connections have failed: the first may
// have begun before the call.
func (l *link) untilStuck(ctx context.Context, condition func() bool) error {
	var failures uint64
	var stuck error
	l.look(func() { failures = l.failures })
	err := l.until(ctx, func() bool {
		if !condition() && l.failures > failures+1 && l.problem != nil {
			stuck = l.problem
		}
		return condition() || stuck != nil
	})
	if stuck != nil && !isLost(stuck) {
		stuck = fmt.Errorf("%w; mend that, or use 'lfs permit release --set-aside'", stuck)
	}
	return cmp.Or(err, stuck)
}

// Release sends what is unsent, or with setAside copies it aside, and hands the permit back.
func (m *Manager) Release(ctx context.Context, setAside bool) error {
	l, err := m.asHolder()
	if err != nil {
		return err
	}
	l.taking.Lock()
	defer l.taking.Unlock()
	before := l.stored()
	if before.Permit.ID == 0 {
		return format.Errorf(syscall.ENOENT, "replica %s does not hold the permit", format.Quote(l.name))
	}
	var failing bool
	if l.look(func() { failing = l.problem != nil && !isLost(l.problem) }); !failing {
		if _, err := l.reach(ctx); err != nil {
			return format.Errorf(syscall.ENOTCONN, "%v; it keeps the permit, and its work", err)
		}
	}
	if setAside || failing {
		defer l.tell(func() { l.wish.setAside = false })
		l.makeWish(wish{setAside: setAside})
	}
	if err := l.stopWriting(); err != nil {
		return err
	}
	switch err := l.untilStuck(ctx, func() bool { return l.record.Permit.ID != before.Permit.ID }); {
	case err != nil:
		return fmt.Errorf("%w; the replica keeps trying, and takes no writes until 'lfs permit take'", err)
	case !setAside && string(l.stored().SetAside) != string(before.SetAside):
		return format.Errorf(syscall.EUCLEAN, "the master has changed the same files, so the unsent work is in %s", format.Quote(string(l.stored().SetAside)))
	}
	return nil
}

// Revoke takes the permit from a replica, or with no name from the only one that holds one.
func (m *Manager) Revoke(ctx context.Context, name string) error {
	lent := *m.lent.Load()
	switch {
	case m.IsReplica():
		return format.Errorf(syscall.EINVAL, "%s is a replica, which hands the permit back with 'lfs permit release'", format.Quote(m.cfg.Tree.Dir))
	case name == "" && len(lent) == 0:
		return format.Errorf(syscall.ENOENT, "no replica of %s holds a permit", format.Quote(m.cfg.Tree.Dir))
	case name == "" && len(lent) == 1:
		name = lent[0].name
	}
	l, err := m.named(name)
	if err != nil {
		return err
	}
	var p permit
	l.tell(func() {
		p = l.record.Permit
		l.lease.recalled = p.ID != 0
	})
	if !p.lent() {
		return format.Errorf(syscall.ENOENT, "replica %s does not hold the permit", format.Quote(l.name))
	}
	ctx, cancel := context.WithTimeout(ctx, recallTime)
	defer cancel()
	_ = l.until(ctx, func() bool { return l.conn == nil || l.record.Permit.ID != p.ID }) // Then it is evicted.
	return l.evict("the permit was revoked", func() bool { return l.stored().Permit.ID == p.ID })
}

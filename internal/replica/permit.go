package replica

import (
	"cmp"
	"context"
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
	for {
		c, err := l.reach(ctx)
		if err != nil {
			return err
		}
		ctx, cancel := context.WithCancel(ctx)
		stop := context.AfterFunc(c.ctx, cancel)
		again, err := c.take(ctx, length)
		if stop(); err != nil && c.ctx.Err() != nil {
			err = c.cause()
		}
		if cancel(); !again || err != nil {
			return err
		}
	}
}

// take reports whether an earlier permit had to be handed back first.
func (c *conn) take(ctx context.Context, length time.Duration) (again bool, err error) {
	held := func() bool { return c.record.Permit.ID != 0 }
	had := c.stored().Permit.ID
	if had == 0 {
		_, err = c.ask(ctx, &rpc.AskRequest{What: rpc.AskRequest_TAKE, Lease: int64(length)})
		if err = firstOr(err, func() error { return c.until(ctx, held) }); err != nil {
			return false, err
		}
	}
	err = c.renew(length)
	if had != 0 && (format.ErrnoOf(err) == syscall.EKEYREVOKED || c.stored().Permit.Returning) {
		return true, c.until(ctx, func() bool { return !held() })
	}
	return false, err
}

// Release sends what is unsent, and hands the permit back.
func (m *Manager) Release(ctx context.Context) error {
	l, err := m.asHolder()
	if err != nil {
		return err
	}
	before := l.stored()
	if before.Permit.ID == 0 {
		return format.Errorf(syscall.ENOENT, "replica %s does not hold the permit", format.Quote(l.name))
	}
	if _, err := l.reach(ctx); err != nil {
		return format.Errorf(syscall.ENOTCONN, "%v; it keeps the permit, and its work", err)
	}
	batches := l.batches.Load()
	if err := l.stopWriting(); err != nil {
		return err
	}
	var stuck, old error
	l.look(func() { old = l.problem })
	err = l.until(ctx, func() bool {
		if stuck = nil; !isLost(l.problem) && (l.problem != old || l.batches.Load() != batches) { //nolint:errorlint // A new failure is another value.
			stuck = l.problem
		}
		return l.record.Permit.ID != before.Permit.ID || stuck != nil
	})
	switch now := l.stored(); {
	case err != nil:
		return err
	case now.Permit.ID == before.Permit.ID:
		return format.Errorf(format.ErrnoOf(stuck), "%v; the replica takes no more writes, and keeps trying", stuck)
	case string(now.SetAside) != string(before.SetAside):
		return format.Errorf(syscall.EUCLEAN, "the master has changed the same files, so the unsent work is in %s", format.Quote(string(now.SetAside)))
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

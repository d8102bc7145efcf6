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

const (
	defaultLease = 30 * time.Second
	leastLease   = time.Second
	// maxRecovery bounds how long sizes stay in doubt after an eviction.
	maxRecovery = 30 * time.Second
)

func checkLease(lease time.Duration) error {
	if lease < leastLease || lease > longest {
		return format.Errorf(syscall.EINVAL, "a lease must be from 1 s to 30 days")
	}
	return nil
}

// resumeLending waits the whole lease out, as its last renewal is not stored.
func (l *link) resumeLending() {
	if p := l.record.Permit; p.lent() {
		l.lease.until = l.cfg.Clock() + p.Lease
		l.setGuard(true)
	} else if p.ID != 0 {
		l.lease.until = l.cfg.Clock() + min(p.Lease, maxRecovery)
	}
}

func (l *link) checkDeadline(deadline int64) error {
	if l.cfg.Clock() > time.Duration(deadline) {
		return format.Errorf(syscall.ETIMEDOUT, "a request has come after its deadline")
	}
	return nil
}

func (l *link) mayLend() error {
	switch {
	case !l.terms.Writable:
		return format.Errorf(syscall.EPERM, "replica %s was added without --writable", format.Quote(l.name))
	case len(l.set.Pruned()) > 0:
		return format.Errorf(syscall.EOPNOTSUPP, "fileset %s has pruned paths, whose names a replica could not keep clear of", format.Quote(l.set.Name))
	}
	return l.checkNobodyHolds()
}

// grant carries out an order for the permit. A refusal goes only to that order.
func (l *leader) grant(o *order) (err error) {
	refusal := l.mayLend()
	defer func() { o.done <- errors.Join(refusal, err) }()
	if refusal != nil {
		return nil
	}
	if err := l.batch(nil); err != nil { // So that writers are refused for no longer than need be.
		return err
	}
	l.flushMappings()
	l.cfg.Defining.Lock()
	if refusal = firstOr(o.ctx.Err(), l.mayLend); refusal == nil {
		_ = l.mount.BehindCurtain(func(undo.Mount) error { // So that an evicted holder's batch is over, or sees the guard.
			l.setGuard(true)
			return nil
		})
		if refusal = l.checkNobodyHolds(); refusal != nil { // A name may have been linked meanwhile.
			l.setGuard(false)
		}
	}
	l.cfg.Defining.Unlock()
	if refusal != nil {
		return nil
	}
	p := permit{ID: permitID(format.Now()), Lease: o.lease}
	err = firstOr(l.batch(nil), func() error {
		return l.cfg.Undo.SetReceipt(l.id, func(r *undo.Receipt) { *r = undo.Receipt{At: format.Now()} })
	})
	if err == nil {
		err = l.update(func(r *record) error {
			r.Permit = p
			return nil
		}, func() { l.lease = lease{until: l.cfg.Clock() + p.Lease} })
	}
	if err != nil {
		l.setGuard(false)
		return err
	}
	slog.Info("granted the permit", "replica", l.name, "lease", p.Lease)
	l.cfg.Announce(format.EventPermitTake, l.name, l.set)
	grant := &rpc.PeerMessage_Grant{Permit: uint64(p.ID), Lease: int64(p.Lease)}
	for _, fid := range slices.Collect(maps.Keys(l.outline.scaffolds)) {
		grant.Scaffolds = append(grant.Scaffolds, l.ids.of(fid).message())
	}
	return l.send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Grant_{Grant: grant}})
}

var errUnchanged = errors.New("there is nothing to store")

// extend renews a lease. The holder has cut its own to this length before it asked.
func (l *link) extend(id permitID, length time.Duration, unsent *rpc.Unsent) error {
	var until time.Duration
	note := func() { l.lease.until, l.lease.unsent = until, unsent }
	err := l.update(func(r *record) error {
		if r.Permit.ID != id || !r.Permit.lent() {
			return format.Errorf(syscall.EKEYREVOKED, "the permit has been revoked, or has expired")
		}
		until = l.cfg.Clock() + length
		if length != r.Permit.Lease {
			r.Permit.Lease = length
			return nil
		}
		l.tell(note)
		return errUnchanged
	}, note)
	if errors.Is(err, errUnchanged) {
		return nil
	}
	return err
}

// watchLease evicts a holder whose lease has run out.
func (l *link) watchLease() {
	for l.until(l.ctx, func() bool { return l.record.Permit.lent() }) == nil {
		select {
		case <-l.ctx.Done():
			return
		case <-time.After(leaseTick):
		}
		expired := func() (is bool) {
			l.look(func() { is = l.cfg.Clock() >= l.lease.until })
			return is
		}
		if expired() {
			if err := l.evict("its lease ran out", expired); err != nil {
				slog.Error("cannot evict a holder", "replica", l.name, "error", err)
			}
		}
	}
}

// evict lets this volume write again, if still says so while no renewal can come between.
func (l *link) evict(why string, still func() bool) error {
	l.applying.Lock()
	defer l.applying.Unlock()
	var since format.Time
	err := l.update(func(r *record) error {
		if !r.Permit.lent() || !still() {
			return errUnchanged
		}
		since = format.Now()
		r.Permit.Evicted = since
		return nil
	}, func() { l.lease.until = l.cfg.Clock() + min(l.record.Permit.Lease, maxRecovery) })
	if errors.Is(err, errUnchanged) {
		return nil
	}
	if err != nil {
		return err
	}
	undo.AwaitFileClock(since) // So that each change from here on shows in a ctime.
	l.setGuard(false)
	l.cfg.Store.Notify("replica " + format.Quote(l.name) + " was evicted from fileset " + format.Quote(l.set.Name) + ": " + why)
	l.cfg.Announce(format.EventPermitEvict, l.name, l.set)
	return nil
}

// reclaim takes the permit from a holder that has nothing more to send.
func (l *link) reclaim() error {
	l.applying.Lock()
	defer l.applying.Unlock()
	err := l.update(func(r *record) error {
		r.Permit = permit{}
		return nil
	}, nil)
	if err == nil {
		l.setGuard(false)
		l.cfg.Announce(format.EventPermitRelease, l.name, l.set)
		l.tell(func() { l.lease = lease{} })
	}
	return err
}

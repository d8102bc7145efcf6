package replica

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/replica/permit"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// recallTime is how long a revocation lets a connected holder hand the permit back itself.
const recallTime = 5 * time.Second

// lender runs a link's permit.Master: it feeds it events, and carries out their effects.
type lender struct {
	link     *link
	guard    *guard
	mount    capture.SharedFiles
	clock    Clock
	defining Locker
	notify   func(string)
	announce func(event format.Event, replica string, set *fileset.Set)
}

// feed returns the error of the event, or of storing its result. No effect can fail.
func (d *lender) feed(event permit.MasterEvent) error {
	effects, err := d.link.state.stepMaster(event)
	if err != nil {
		return asProtocolError(err)
	}
	for _, effect := range effects {
		d.carryOut(effect)
	}
	return nil
}

// feedBetweenBatches is feed for the events that can let the master's users write again.
func (d *lender) feedBetweenBatches(event permit.MasterEvent) error {
	d.link.applying.Lock()
	defer d.link.applying.Unlock()
	return d.feed(event)
}

// asProtocolError gives a permit.Violation its errno and its text. Other errors stay as they are.
func asProtocolError(err error) error {
	if violation, ok := errors.AsType[permit.Violation](err); ok {
		return wire.Violation(string(violation))
	}
	return err
}

func (d *lender) carryOut(effect permit.MasterEffect) {
	l := d.link
	set := l.members.set
	switch e := effect.(type) {
	case permit.RefuseWrites:
		// The batch of another, evicted holder is then either over, or will see the guard.
		_ = d.mount.WithoutUsers(func(restore.Mount) error { // It has only the function's error.
			d.guard.add(l)
			return nil
		})
	case permit.AllowWrites:
		d.mount.AwaitRefresh() // A page from before the holder's last batch must not be written back.
		d.guard.remove(l)
	case permit.AwaitFileClock:
		journal.AwaitFileClock(e.Time)
	case permit.ReportGrant:
		slog.Info("granted the permit", "replica", l.name, "lease", e.Lease)
		d.announce(format.EventPermitTake, l.name, set)
	case permit.ReportEviction:
		d.notify(fmt.Sprintf("replica %s was evicted from fileset %s: %s",
			format.Quote(l.name), format.Quote(set.Name), e.Why))
		d.announce(format.EventPermitEvict, l.name, set)
	case permit.ReportReturn:
		d.announce(format.EventPermitRelease, l.name, set)
	default:
		panic(fmt.Sprintf("unknown effect %T", effect))
	}
}

// checkLendable refuses a request for the permit that the terms, the fileset or another permit forbid.
func (d *lender) checkLendable() error {
	l := d.link
	if !l.terms.Writable {
		return format.Errorf(syscall.EPERM, "replica %s was added without --writable", format.Quote(l.name))
	}
	if set := l.members.set; len(set.Pruned()) > 0 {
		return format.Errorf(syscall.EOPNOTSUPP,
			"fileset %s has pruned paths, whose names a replica could not keep clear of", format.Quote(set.Name))
	}
	return d.guard.checkNoOverlap(l)
}

// reserve stops the master's users from changing the fileset, or returns why the request is refused.
func (d *lender) reserve(ctx context.Context) error {
	d.defining.Lock()
	defer d.defining.Unlock()
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := d.checkLendable(); err != nil {
		return err
	}
	if err := d.feed(permit.Requested{}); err != nil {
		return err
	}
	if err := d.guard.checkNoOverlap(d.link); err != nil { // A name may have been linked meanwhile.
		d.abandon()
		return err
	}
	return nil
}

// abandon takes back a reservation, unless the permit has been stored.
func (d *lender) abandon() {
	_ = d.feed(permit.RequestFailed{}) // It stores nothing, and so cannot fail.
}

// watchLease evicts a holder whose lease has run out. It runs as long as the link.
func (d *lender) watchLease() {
	l := d.link
	for {
		if _, err := l.await(l.ctx, func(s linkState) bool { return s.permits.master.Lent() }); err != nil {
			return
		}
		if !sleep(l.ctx, permit.PollInterval) {
			return
		}
		if !l.state.get().permits.master.Expired(d.clock()) {
			continue
		}
		if err := d.feedBetweenBatches(permit.Polled{}); err != nil {
			slog.Error("cannot evict a holder", "replica", l.name, "error", err)
		}
	}
}

// revoke asks for the permit, and evicts a holder that has not handed it back in time.
func (d *lender) revoke(ctx context.Context) error {
	l := d.link
	revoked := l.state.record().Permit.ID
	err := d.feed(permit.Revoked{Permit: revoked})
	if errors.Is(err, permit.ErrNotLent) {
		return errNotHolder(l)
	}
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, recallTime)
	defer cancel()
	_, _ = l.await(ctx, func(s linkState) bool { // If the wait fails, the holder is evicted.
		return s.conn.current == nil || s.record.Permit.ID != revoked
	})
	return d.feedBetweenBatches(permit.RecallEnded{Permit: revoked})
}

// sleep waits for a time, and reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

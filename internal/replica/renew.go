package replica

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// keepRenewing runs beside a replica's connection.
func (c *conn) keepRenewing() {
	var renewed permitID
	var last time.Duration
	for {
		var p permit
		if c.until(c.ctx, func() bool { p = c.record.Permit; return p.ID != 0 }) != nil {
			return
		}
		if now := c.cfg.Clock(); p.ID != renewed || now-last >= min(p.Lease/3, renewEvery) {
			renewed, last = p.ID, now
			if err := c.renew(0); errors.Is(err, syscall.EKEYREVOKED) {
				c.tell(func() { c.recalled = c.recalled || c.record.Permit.ID == p.ID })
			}
		}
		select {
		case <-c.ctx.Done():
			return
		case <-time.After(leaseTick):
		}
	}
}

// renew counts the lease from before it was asked for. A length of 0 keeps the last.
func (c *conn) renew(length time.Duration) error {
	c.renewing.Lock()
	defer c.renewing.Unlock()
	p, unsent := c.stored().Permit, c.unsent()
	if length == 0 {
		length = p.Lease
	}
	if p.ID == 0 {
		return errNotHeld
	}
	ctx, cancel := context.WithTimeout(c.ctx, requestTime)
	defer cancel()
	until := c.cfg.Clock() + length - length/leaseMargin
	err := c.shorten(length, until)
	if err == nil {
		_, err = c.ask(ctx, &rpc.AskRequest{What: rpc.AskRequest_RENEW, Permit: uint64(p.ID), Lease: int64(length), Unsent: unsent})
	}
	if err != nil {
		if !errors.Is(err, syscall.EKEYREVOKED) { // That voids the request, and a new connection brings the master's time.
			c.end(err)
		}
		return err
	}
	err = c.update(func(r *record) error {
		if r.Permit.ID != p.ID || r.Permit.Returning { // Renewing only keeps an eviction off until all is sent.
			return errUnchanged
		}
		r.Permit.Lease, r.Permit.Until, r.Contact = length, c.cfg.Clock.moment(until), format.Now()
		return nil
	}, func() {
		if c.cfg.Clock() >= c.lease.until {
			c.lease.term++
		}
		c.lease.until = until
	})
	if errors.Is(err, errUnchanged) {
		return nil
	}
	return err
}

// shorten precedes a renewal, which may end the lease sooner even if its answer is lost.
func (l *link) shorten(length, until time.Duration) error {
	var longer bool
	if l.look(func() { longer = l.lease.until > until }); !longer {
		return nil
	}
	return l.update(func(r *record) error {
		if r.Permit.ID != 0 && !r.Permit.Returning {
			r.Permit.Lease, r.Permit.Until = length, l.cfg.Clock.moment(until)
		}
		return nil
	}, func() { l.lease.until = min(l.lease.until, until) })
}

// flushBeforeLapse has shared mappings written out while that is still allowed.
func (l *link) flushBeforeLapse() {
	var flushed, until, margin time.Duration
	running := func() bool {
		until, margin = l.lease.until, min(l.record.Permit.Lease/leaseMargin, renewEvery)
		return until != flushed && l.cfg.Clock() < until
	}
	for l.until(l.ctx, running) == nil && l.ctx.Err() == nil {
		if l.cfg.Clock() >= until-max(margin, 2*leaseTick) {
			l.mount.WriteMappings()
			flushed = until
		}
		time.Sleep(leaseTick)
	}
}

var errNotHeld = format.Errorf(syscall.EKEYREVOKED, "the permit has ended")

package replica

import (
	"context"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/cursor"
	"github.com/llfeed/llfeed/internal/replica/permit"
	"github.com/llfeed/llfeed/internal/rpc"
)

// order is a request that involves batches, so that only the connection at work can carry it
// out: a comparison, or a grant of the permit.
type order struct {
	ctx   context.Context
	what  rpc.AskRequest_What
	lease time.Duration

	verdict *rpc.Verdict // of a comparison, set before done
	done    chan error
}

// answer carries out a request of the replica.
func (m *masterSide) answer(ctx context.Context, req *rpc.AskRequest) (*rpc.Verdict, error) {
	lease := time.Duration(req.GetLease())
	deadline := time.Duration(req.GetDeadline())
	switch req.GetWhat() {
	case rpc.AskRequest_RENEW:
		renewal := permit.RenewalAsked{Permit: permit.ID(req.GetPermit()), Lease: lease, Deadline: deadline}
		if unsent := req.GetUnsent(); unsent != nil {
			renewal.Unsent = &permit.Unsent{Files: unsent.GetFiles(), Bytes: unsent.GetBytes()}
		}
		return nil, m.lender.feed(renewal)
	case rpc.AskRequest_TAKE:
		if err := permit.CheckRequest(lease, deadline, m.clock()); err != nil {
			return nil, err
		}
	}
	return m.submit(ctx, req.GetWhat(), lease)
}

// submit has the connection carry out an order, and waits for the result. It also waits for a
// permit that is on its way back.
func (m *masterSide) submit(ctx context.Context, what rpc.AskRequest_What, lease time.Duration) (*rpc.Verdict, error) {
	reached, err := m.link.reach(ctx)
	if err != nil {
		return nil, err
	}
	if master := m.link.state.get().permits.master; master.Lent() && !master.WantsBack() {
		return nil, format.Errorf(syscall.EBUSY, "replica %s holds the permit", format.Quote(m.link.name))
	}
	o := &order{ctx: ctx, what: what, lease: lease, done: make(chan error, 1)}
	queue := m.orders
	for {
		select {
		case queue <- o:
			queue = nil
		case err := <-o.done:
			return o.verdict, err
		case <-reached.current.Context().Done():
			return nil, reached.current.Cause()
		case <-ctx.Done():
			return nil, format.Errorf(syscall.ECANCELED, "the call was cut off")
		}
	}
}

// carryOut answers an order. It returns an error only if the connection must end.
func (m *masterSide) carryOut(o *order, sender *sender) error {
	if o.what != rpc.AskRequest_TAKE {
		verdict, err := sender.compare(o.what == rpc.AskRequest_REPAIR)
		if err == nil {
			o.verdict = verdict
		}
		o.done <- err
		return err
	}
	if refusal := m.lender.checkLendable(); refusal != nil {
		o.done <- refusal
		return nil
	}
	// The bulk goes first, so that the master's users are refused for no longer than need be.
	if err := sender.sendBatch(); err != nil {
		o.done <- err
		return err
	}
	sender.flushMappings()
	if refusal := m.lender.reserve(o.ctx); refusal != nil {
		o.done <- refusal
		return nil
	}
	err := m.grant(sender, o.lease)
	if err != nil {
		m.lender.abandon()
	}
	o.done <- err
	return err
}

// grant sends the last batch and then the permit, which is reserved.
func (m *masterSide) grant(sender *sender, lease time.Duration) error {
	l := m.link
	if err := sender.sendBatch(); err != nil {
		return err
	}
	// The holder's first batch may begin anywhere in its log.
	if err := m.cursors.SetReceipt(l.id, func(r *cursor.Receipt) { *r = cursor.Receipt{At: format.Now()} }); err != nil {
		return err
	}
	if err := m.lender.feed(permit.CaughtUp{Lease: lease}); err != nil {
		return err
	}
	grant := &rpc.PeerMessage_Grant{Permit: uint64(l.state.record().Permit.ID), Lease: int64(lease)}
	for _, fid := range sender.viewer.outline.Scaffolds() {
		grant.Scaffolds = append(grant.Scaffolds, l.ids.Of(fid).Message())
	}
	return sender.conn.Send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Grant_{Grant: grant}})
}

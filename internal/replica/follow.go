package replica

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// lastWords is how long a replica tries to tell its master why it hangs up.
const lastWords = time.Second

// connect is the replica's side of a connection. It returns that, and why it has ended.
func (l *link) connect() (*conn, error) {
	r := l.stored()
	d, err := l.dial(r.Address, r.Certificate)
	if err != nil {
		return nil, err
	}
	defer d.Close()
	c := l.newConn(l.ctx)
	c.client = rpc.NewPeerClient(d)
	defer c.helpers.Wait()
	defer c.end(errLost)
	welcome, err := c.greet()
	if err != nil {
		return c, d.explain(err)
	}
	c.begin()
	c.helpers.Go(c.keepRenewing)
	err = c.reconcile(welcome)
	for err == nil {
		if c.stored().Permit.ID != 0 {
			err = c.writeBack(welcome)
		}
		err, welcome = firstOr(err, c.follow), nil
	}
	if errors.Is(err, context.Canceled) || c.ctx.Err() != nil {
		return c, c.cause()
	}
	c.abort(err)
	return c, err
}

// expectation returns where the replica stands, or nil if that is in doubt.
func (l *link) expectation() *rpc.Position {
	if receipt := l.cfg.Undo.Receipt(l.id); !receipt.Doubt {
		return positionMessage(receipt.Expect)
	}
	return nil
}

func (c *conn) greet() (*rpc.PeerMessage_Welcome, error) {
	silent := time.AfterFunc(3*patience, func() { c.end(errLost) })
	defer silent.Stop()
	stream, err := c.client.Follow(c.ctx)
	if err != nil {
		return nil, c.translate(err)
	}
	r := c.stored()
	_ = stream.Send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Hello_{Hello: &rpc.PeerMessage_Hello{ // Recv tells why it failed.
		Version: protocolVersion, LastGeneration: uint64(r.Generation), Expect: c.expectation(), Permit: uint64(r.Permit.ID),
	}}})
	m, err := stream.Recv()
	if err != nil {
		return nil, c.translate(err)
	}
	if c.stream, c.generation = stream, generation(m.GetGeneration()); m.GetWelcome() == nil || c.generation <= r.Generation {
		return nil, violation("its welcome is of an older connection")
	}
	c.noteClock(m.GetWelcome().GetClock())
	slog.Info("connected", "replica", c.name, "master", r.Address, "generation", c.generation)
	return m.GetWelcome(), c.update(func(r *record) error {
		r.Generation, r.Contact = c.generation, format.Now()
		return nil
	}, func() { c.connected(c) })
}

// follow takes the master's batches until it grants the permit.
func (c *conn) follow() error {
	c.setFloor(false)
	for {
		m, err := c.next()
		switch {
		case err != nil:
		case m.GetBegin() != nil:
			err = c.receiveBatch(m.GetBegin())
		case m.GetGrant() != nil:
			return c.accept(m.GetGrant())
		default:
			err = violation("a message is out of order")
		}
		if err != nil {
			return err
		}
	}
}

// abort waits for the master to hang up, as hanging up first could lose the message.
func (c *conn) abort(why error) {
	defer time.AfterFunc(lastWords, func() { c.end(why) }).Stop()
	abort := &rpc.PeerMessage_Abort{Errno: uint32(format.ErrnoOf(why)), Text: strings.ToValidUTF8(why.Error(), "?")}
	for err := c.send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Abort_{Abort: abort}}); err == nil; {
		_, err = c.next()
	}
}

// ask makes a request of the master.
func (c *conn) ask(ctx context.Context, req *rpc.AskRequest) (*rpc.AskReply, error) {
	req.Generation, req.Deadline = uint64(c.generation), c.deadline()
	reply, err := c.client.Ask(ctx, req)
	if err == nil {
		c.noteClock(reply.GetClock())
	}
	return reply, c.translate(err)
}

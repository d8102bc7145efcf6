package replica

import (
	"log/slog"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// serveReplica is the master's side of a connection.
func (c *conn) serveReplica() (err error) {
	silent := time.AfterFunc(patience, func() { c.end(errLost) })
	first, err := c.stream.Recv()
	hello := first.GetHello()
	switch silent.Stop(); {
	case err != nil:
		return c.translate(err)
	case hello.GetVersion() != protocolVersion:
		return format.Errorf(syscall.EPROTONOSUPPORT, "it speaks version %d of the protocol, not %d: upgrade llfeed", protocolVersion, hello.GetVersion())
	}
	c.supersede()
	c.session.Lock()
	defer c.session.Unlock()
	if c.ctx.Err() != nil || c.link.ctx.Err() != nil {
		return errLost
	}
	defer func() {
		c.end(err)
		c.helpers.Wait()
		c.disconnected(c, c.cause())
	}()
	expect, err := c.welcome(hello)
	for err == nil {
		if c.stored().Permit.ID != 0 {
			expect, err = c.collect()
		}
		err = firstOr(err, func() error { return c.sendChanges(expect) })
	}
	return err
}

// supersede ends the link's older connection.
func (c *conn) supersede() {
	c.tell(func() {
		if old := c.newest; old != nil {
			old.superseded.Store(true)
			old.end(lost("a newer connection has taken its place"))
		}
		c.newest = c
	})
}

// welcome returns where the replica stands, or nil if that is in doubt.
func (c *conn) welcome(hello *rpc.PeerMessage_Hello) (*rpc.Position, error) {
	expect, last := hello.GetExpect(), generation(hello.GetLastGeneration())
	if last > c.stored().Generation { // This state is older than what the replica has seen.
		expect = nil
	}
	if last >= 1<<62 {
		return nil, violation("its generation is out of range")
	}
	if p := c.stored().Permit; p.ID != 0 && p.ID != permitID(hello.GetPermit()) { // The grant never arrived.
		if err := c.reclaim(); err != nil {
			return nil, err
		}
	}
	if err := c.checkUntouched(); err != nil {
		return nil, err
	}
	_, address := callerOf(c.ctx)
	err := firstOr(c.cfg.Undo.Follow(c.id), func() error {
		return c.update(func(r *record) error {
			c.generation = max(r.Generation, last) + 1
			r.Generation, r.Address, r.Contact = c.generation, address, format.Now()
			return nil
		}, func() { c.connected(c) })
	})
	if err != nil {
		return nil, err
	}
	slog.Info("connected", "replica", c.name, "from", address, "generation", c.generation)
	p, receipt := c.stored().Permit, c.cfg.Undo.Receipt(c.id)
	c.sending.Lock() // Nothing may overtake it.
	c.begin()
	err = c.stream.Send(&rpc.PeerMessage{Generation: uint64(c.generation), Body: &rpc.PeerMessage_Welcome_{Welcome: &rpc.PeerMessage_Welcome{
		Clock: int64(c.cfg.Clock()), Expect: positionMessage(receipt.Expect), Doubt: receipt.Doubt, Permit: uint64(p.ID), Evicted: p.contested() != 0,
	}}})
	c.sending.Unlock()
	return expect, c.translate(err)
}

// sendChanges has the floor until it grants the permit.
func (c *conn) sendChanges(expect *rpc.Position) error {
	l, err := c.lead(expect)
	for err == nil && c.stored().Permit.ID == 0 {
		var o *order
		switch o, err = l.await(func() bool { return false }); {
		case err != nil:
		case o == nil:
			err = l.batch(nil)
		case o.what == rpc.AskRequest_TAKE:
			err = l.grant(o)
		default:
			err = l.verify(o)
			o.done <- err
		}
	}
	return err
}

// collect takes the holder's batches until it hands the permit back, and returns where it
// stands then.
func (c *conn) collect() (*rpc.Position, error) {
	c.setFloor(false)
	for {
		m, err := c.next()
		switch release := m.GetRelease(); {
		case err != nil:
		case m.GetBegin() != nil:
			err = c.receiveBatch(m.GetBegin())
		case release == nil || permitID(release.GetPermit()) != c.stored().Permit.ID:
			err = violation("a message is out of order")
		default:
			if err = firstOr(c.checkDeadline(release.GetDeadline()), c.reclaim); err == nil {
				return release.GetExpect(), c.send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Released{Released: &rpc.Empty{}}})
			}
		}
		if err != nil {
			return nil, err
		}
	}
}

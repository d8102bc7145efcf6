package replica

import (
	"log/slog"
	"sync"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/replica/cursor"
	"github.com/llfeed/llfeed/internal/replica/permit"
	"github.com/llfeed/llfeed/internal/replica/transport"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
)

// maxGeneration keeps a replica from making the master's count overflow.
const maxGeneration = 1 << 62

// masterSide is the master's end of a link. It serves the replica's connections, one at a time.
type masterSide struct {
	link    *link
	cursors *cursor.Table
	clock   Clock

	newSender func(*transport.Conn) *sender
	receiver  *receiver
	announcer *announcer
	exposure  *exposureCheck
	glimpser  *glimpser
	lender    *lender

	orders chan *order // for the connection at work, while it is the sender

	// session is held by the connection that is at work, from its welcome to its end.
	session lockorder.Mutex[lockorder.LinkSession]
	tasks   sync.WaitGroup
}

func (m *masterSide) start() {
	if m.link.terms.Writable {
		m.tasks.Go(m.lender.watchLease)
	}
}

// wait returns once all work has stopped. The link's context must have ended.
func (m *masterSide) wait() {
	m.tasks.Wait()
	m.session.Lock()
	defer m.session.Unlock()
}

// serve works on a connection, and returns why that has ended.
func (m *masterSide) serve(conn *transport.Conn) error {
	hello, err := conn.AwaitHello()
	if err != nil {
		return err
	}
	m.supersede(conn)
	m.session.Lock()
	defer m.session.Unlock()
	if conn.Ended() || m.link.ctx.Err() != nil {
		return transport.ErrLost
	}
	var helpers sync.WaitGroup
	expect, err := m.welcome(conn, hello)
	if err == nil {
		// Nobody waits for the reader. It ends with the stream, which outlasts this function.
		go conn.Read(func(message *rpc.PeerMessage) { m.link.notice(conn, message) })
		helpers.Go(func() { m.announcer.run(conn) })
		err = m.takeTurns(conn, expect)
	}
	conn.End(err)
	helpers.Wait()
	m.link.disconnected(conn, conn.Cause())
	return err
}

// supersede ends the link's older connection, which may have been lost without the master's knowing.
func (m *masterSide) supersede(conn *transport.Conn) {
	m.link.state.change(func(s *linkState) {
		if older := s.conn.newest; older != nil {
			older.End(transport.Lost("a newer connection has taken its place"))
		}
		s.conn.newest = conn
	})
}

// welcome answers a hello. It returns where the replica stands, or nil if that is in doubt.
func (m *masterSide) welcome(conn *transport.Conn, hello *rpc.PeerMessage_Hello) (*rpc.Position, error) {
	l := m.link
	theirs := transport.Generation(hello.GetLastGeneration())
	if theirs >= maxGeneration {
		return nil, wire.Violation("its generation is out of range")
	}
	ours := l.state.record().Generation
	expect := hello.GetExpect()
	if theirs > ours { // This volume's state is older than what the replica has seen.
		expect = nil
	}
	if err := m.lender.feedBetweenBatches(permit.Greeted{Permit: permit.ID(hello.GetPermit())}); err != nil {
		return nil, err
	}
	if err := m.exposure.onMaster(m.lender); err != nil {
		return nil, err
	}
	if err := m.cursors.Follow(l.id); err != nil {
		return nil, err
	}
	conn.SetGeneration(max(ours, theirs) + 1)
	_, address := transport.CallerOf(conn.Context())
	err := l.state.update(func(r *record) {
		r.Generation = conn.Generation()
		r.Address = address
		r.Contact = format.Now()
	})
	if err != nil {
		return nil, err
	}
	l.connected(conn, nil)
	slog.Info("connected", "replica", l.name, "from", address, "generation", conn.Generation())

	granted := l.state.record().Permit
	receipt := m.cursors.Receipt(l.id)
	return expect, conn.Welcome(&rpc.PeerMessage_Welcome{
		Clock:   int64(m.clock()),
		Expect:  wire.PositionMessage(receipt.Expect),
		Doubt:   receipt.Doubt,
		Permit:  uint64(granted.ID),
		Evicted: granted.ContestedSince() != 0,
	})
}

// takeTurns sends batches, and receives them while the replica has the permit, until an error.
func (m *masterSide) takeTurns(conn *transport.Conn, expect *rpc.Position) (err error) {
	for {
		if m.link.state.record().Permit.Exists() {
			expect, err = m.receiveUntilRelease(conn)
			if err != nil {
				return err
			}
		}
		if err := m.sendUntilGrant(conn, expect); err != nil {
			return err
		}
	}
}

// sendUntilGrant sends batches and carries out orders, until one of those has granted the permit.
func (m *masterSide) sendUntilGrant(conn *transport.Conn, expect *rpc.Position) error {
	sender := m.newSender(conn)
	if err := sender.beginTurn(expect); err != nil {
		return err
	}
	for !m.link.state.record().Permit.Exists() {
		order, err := sender.awaitWork(m.orders)
		if err != nil {
			return err
		}
		if order != nil {
			err = m.carryOut(order, sender)
		} else {
			err = sender.sendBatch()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// receiveUntilRelease takes the holder's batches until it hands the permit back, and returns
// where it stands then.
func (m *masterSide) receiveUntilRelease(conn *transport.Conn) (*rpc.Position, error) {
	last, err := m.receiver.receiveBatches(conn)
	if err != nil {
		return nil, err
	}
	release := last.GetRelease()
	if release == nil {
		return nil, wire.ErrOutOfOrder
	}
	returned := permit.Returned{Permit: permit.ID(release.GetPermit()), Deadline: time.Duration(release.GetDeadline())}
	if err := m.lender.feedBetweenBatches(returned); err != nil {
		return nil, err
	}
	return release.GetExpect(), conn.Send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Released{Released: &rpc.Empty{}}})
}

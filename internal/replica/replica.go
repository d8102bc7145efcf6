package replica

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/backoff"
	"github.com/llfeed/llfeed/internal/replica/cursor"
	"github.com/llfeed/llfeed/internal/replica/identity"
	"github.com/llfeed/llfeed/internal/replica/permit"
	"github.com/llfeed/llfeed/internal/replica/transport"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// The pause between two connections doubles until a batch succeeds.
const (
	firstPause    = 50 * time.Millisecond
	maxLostPause  = 2 * time.Second  // while the master is away
	maxStuckPause = 30 * time.Second // while a batch fails, or the master refuses
)

// replicaSide is the replica's end of a link. It connects to the master, again and again.
type replicaSide struct {
	link     *link
	identity *identity.Identity
	epochs   transport.Epochs
	cursors  *cursor.Table
	clock    Clock

	newSender func(*transport.Conn) *sender
	receiver  *receiver
	announcer *announcer
	exposure  *exposureCheck
	holder    *holder

	tasks sync.WaitGroup
}

func (r *replicaSide) start() {
	r.tasks.Go(r.keepConnecting)
	r.tasks.Go(r.holder.flushBeforeLapse)
}

// wait returns once all work has stopped. The link's context must have ended.
func (r *replicaSide) wait() { r.tasks.Wait() }

func (r *replicaSide) keepConnecting() {
	l := r.link
	var failed failures
	for l.ctx.Err() == nil {
		batches := l.batches.Load()
		asked := l.state.get().tickets.asked
		conn, err := r.connect()
		if errors.Is(err, syscall.EACCES) { // The replica has been removed, so the master writes again.
			err = errors.Join(err, r.holder.feed(permit.Stop{}, online{}))
		}
		l.disconnected(conn, err)
		if l.batches.Load() != batches {
			failed = failures{}
		}
		r.pause(failed.add(err), asked)
	}
}

// failures counts the connections that have ended since the last batch, by their reason.
type failures struct {
	lost, stuck int
}

// add counts one more, and returns the pause that follows it.
func (f *failures) add(why error) time.Duration {
	if transport.IsLost(why) {
		f.lost++
		return backoff.Doubling{First: firstPause, Longest: maxLostPause}.After(f.lost)
	}
	f.stuck++
	return backoff.Doubling{First: firstPause, Longest: maxStuckPause}.After(f.stuck)
}

// pause waits before the next connection. It ends early for anyone who waits with a ticket after asked.
func (r *replicaSide) pause(length time.Duration, asked ticket) {
	l := r.link
	if holder := l.state.get().permits.holder; holder.Active() {
		// Each connection renews the lease, whatever becomes of its batch.
		length = min(length, holder.Record.Lease/4)
	}
	ctx, cancel := context.WithTimeout(l.ctx, length)
	defer cancel()
	_, _ = l.await(ctx, func(s linkState) bool { // Its failure is the pause's usual end.
		return s.tickets.asked > max(asked, s.tickets.served)
	})
}

// connect makes a connection and works on it. It returns that, or nil, and why it has ended.
func (r *replicaSide) connect() (*transport.Conn, error) {
	l := r.link
	if err := r.exposure.onReplica(); err != nil {
		return nil, err
	}
	stored := l.state.record()
	calls, err := transport.Dial(r.identity, stored.Address, stored.Certificate)
	if err != nil {
		return nil, err
	}
	defer calls.Close()
	hello := &rpc.PeerMessage_Hello{
		LastGeneration: uint64(stored.Generation),
		Expect:         expectation(r.cursors, l.id),
		Permit:         uint64(stored.Permit.ID),
	}
	conn, welcome, err := calls.Follow(l.ctx, hello, r.epochs, &l.traffic)
	if err != nil {
		return nil, err
	}
	slog.Info("connected", "replica", l.name, "master", stored.Address, "generation", conn.Generation())
	client := &masterClient{link: l, calls: calls, conn: conn, clock: r.clock}
	client.noteClock(welcome.GetClock())
	return conn, r.work(client, welcome)
}

// expectation returns where a replica stands in its master's log, or nil if that is in doubt.
func expectation(cursors *cursor.Table, master journal.PeerID) *rpc.Position {
	receipt := cursors.Receipt(master)
	if receipt.Doubt {
		return nil
	}
	return wire.PositionMessage(receipt.Expect)
}

// work runs a connection that has been welcomed, and returns why it has ended.
func (r *replicaSide) work(client *masterClient, welcome *rpc.PeerMessage_Welcome) error {
	conn := client.conn
	var helpers sync.WaitGroup
	defer helpers.Wait()
	defer conn.End(transport.ErrLost)
	err := r.link.state.update(func(stored *record) {
		stored.Generation = conn.Generation()
		stored.Contact = format.Now()
	})
	if err != nil {
		return err
	}
	if err := r.holder.feed(permit.Connected{}, online{}); err != nil {
		return err
	}
	r.link.connected(conn, client)
	helpers.Go(func() { conn.Read(func(m *rpc.PeerMessage) { r.notice(conn, m) }) })
	helpers.Go(func() { r.announcer.run(conn) })
	helpers.Go(func() { r.holder.keepRenewing(client) })

	err = r.takeTurns(client, welcome)
	if errors.Is(err, context.Canceled) || conn.Ended() {
		return conn.Cause()
	}
	conn.Abort(err)
	return err
}

// notice takes what the master's announcer has sent.
func (r *replicaSide) notice(conn *transport.Conn, m *rpc.PeerMessage) {
	if _, isRecall := m.GetBody().(*rpc.PeerMessage_Recall); !isRecall {
		r.link.notice(conn, m)
		return
	}
	_ = r.holder.feed(permit.Recalled{}, online{}) // It stores nothing, and so cannot fail.
}

// takeTurns receives batches, and sends them while the replica has the permit, until an error.
func (r *replicaSide) takeTurns(client *masterClient, welcome *rpc.PeerMessage_Welcome) error {
	welcomed := permit.Welcomed{Permit: permit.ID(welcome.GetPermit()), Contested: welcome.GetEvicted()}
	if err := r.holder.feed(welcomed, online{client: client}); err != nil {
		return err
	}
	if r.link.state.record().Permit.Exists() {
		if err := r.sendUntilRelease(client, welcome); err != nil {
			return err
		}
	}
	for {
		if err := r.receiveUntilGrant(client); err != nil {
			return err
		}
		if err := r.sendUntilRelease(client, nil); err != nil {
			return err
		}
	}
}

// receiveUntilGrant takes the master's batches until it grants the permit.
func (r *replicaSide) receiveUntilGrant(client *masterClient) error {
	last, err := r.receiver.receiveBatches(client.conn)
	if err != nil {
		return err
	}
	grant := last.GetGrant()
	if grant == nil {
		return wire.ErrOutOfOrder
	}
	if expectation(r.cursors, r.link.id) == nil { // No master grants before its replica is in step.
		return asProtocolError(permit.ErrBadGrant)
	}
	granted := permit.Granted{Permit: permit.ID(grant.GetPermit()), Lease: time.Duration(grant.GetLease())}
	for _, x := range grant.GetScaffolds() {
		granted.Scaffolds = append(granted.Scaffolds, r.link.ids.Local(wire.IDOf(x)))
	}
	return r.holder.feed(granted, online{})
}

// sendUntilRelease sends the holder's work until the permit has been handed back. welcome is nil
// if that was granted on this connection.
func (r *replicaSide) sendUntilRelease(client *masterClient, welcome *rpc.PeerMessage_Welcome) error {
	sender := r.newSender(client.conn)
	sender.client = client
	if err := sender.beginTurn(r.masterPosition(welcome)); err != nil {
		return err
	}
	on := online{client: client, sender: sender}
	for r.link.state.record().Permit.Exists() {
		if _, err := sender.awaitWork(nil); err != nil {
			return err
		}
		err := r.holder.feed(permit.BatchDue{}, on)
		if conflict, ok := errors.AsType[conflictError](err); ok {
			err = r.holder.feed(permit.Conflict{Why: conflict.why}, on)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// masterPosition returns where the master stands in the holder's log, or nil if that is in doubt.
func (r *replicaSide) masterPosition(welcome *rpc.PeerMessage_Welcome) *rpc.Position {
	if welcome.GetDoubt() {
		return nil
	}
	confirmed := r.cursors.Follower(r.link.id).Confirmed
	if welcome.GetExpect() == nil && confirmed.Shape == 0 { // No batch has been committed since the grant.
		return wire.PositionMessage(confirmed)
	}
	return welcome.GetExpect()
}

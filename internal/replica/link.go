package replica

import (
	"cmp"
	"context"
	"log/slog"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/replica/transport"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// reachTimeout is how long a command waits for a connection, as one side may just have started.
// It is a little more than the longest pause of a replica whose master is away.
const reachTimeout = maxLostPause + time.Second

// link is this volume's side of one replica. It has what the link's workers share, and its
// methods change or wait for that. The work itself is done by its master or its replica.
type link struct {
	id   journal.PeerID
	name string // the replica's
	// toMaster says that this volume is the replica.
	toMaster bool
	terms    terms
	members  *members
	ids      *wire.IDs

	state    *monitor
	backlog  *backlog
	sizes    staleSizes
	progress wire.Progress
	traffic  transport.Traffic
	batches  atomic.Uint64 // committed in either direction

	// applying is held while a batch is applied, so that neither the end of a permit nor the
	// removal of the link falls inside one.
	applying lockorder.Mutex[lockorder.Batch]

	serverCtx context.Context // ends when the server stops
	ctx       context.Context // ends then too, or when the link is removed
	end       context.CancelCauseFunc

	// The one for this side is set once the volume is mounted, before any command can come.
	master  *masterSide
	replica *replicaSide
}

// wait returns once the workers of a link whose context has ended are done.
func (l *link) wait() {
	if l.toMaster {
		l.replica.wait()
	} else {
		l.master.wait()
	}
	l.backlog.reset()
}

// ended returns why the link's context has ended.
func (l *link) ended() error {
	if l.serverCtx.Err() != nil {
		return format.Errorf(syscall.ENOTCONN, "the server is stopping")
	}
	return context.Cause(l.ctx)
}

// await waits until the state meets a condition. It returns the last state that it has seen.
func (l *link) await(ctx context.Context, met func(linkState) bool) (linkState, error) {
	for {
		state, changed := l.state.watch()
		if met(state) {
			return state, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return state, format.Errorf(syscall.ECANCELED, "replica %s: the wait was cut off", format.Quote(l.name))
		case <-l.ctx.Done():
			return state, l.ended()
		}
	}
}

// reach waits a little for a connection, and returns the state that has one.
func (l *link) reach(ctx context.Context) (connState, error) {
	ctx, cancel := context.WithTimeout(ctx, reachTimeout)
	defer cancel()
	state, err := l.await(ctx, func(s linkState) bool { return s.conn.current != nil })
	if err == nil {
		return state.conn, nil
	}
	why := ""
	if state.conn.problem != nil {
		why = ": " + state.conn.problem.Error()
	}
	return connState{}, format.Errorf(syscall.ENOTCONN,
		"replica %s and its master are not connected%s", format.Quote(l.name), why)
}

// catchUp returns once all that was changed before the call has reached the other side,
// whichever side it was changed on. mappings includes what shared mappings hold back.
func (l *link) catchUp(ctx context.Context, mappings bool) error {
	var mine ticket
	var failures uint64
	l.state.change(func(s *linkState) {
		mine = s.tickets.ask(mappings)
		failures = s.conn.failures
	})
	state, err := l.await(ctx, func(s linkState) bool {
		refused := s.conn.failures > failures && transport.IsPermanent(s.conn.problem)
		return s.tickets.served >= mine || refused
	})
	if state.tickets.served >= mine {
		return nil
	}
	return cmp.Or(err, state.conn.problem)
}

// connected makes conn the link's connection. client is nil on a master.
func (l *link) connected(conn *transport.Conn, client *masterClient) {
	l.state.change(func(s *linkState) {
		s.conn.current = conn
		s.conn.client = client
		s.conn.sending = false
		s.conn.slowUntil = time.Time{}
		if transport.IsLost(s.conn.problem) {
			s.conn.problem = nil
		}
		s.tickets.forwarded = 0
		s.tickets.peerAsked = 0
		s.tickets.peerMappings = 0
	})
}

// disconnected notes why a connection has ended. conn is nil if none was made.
func (l *link) disconnected(conn *transport.Conn, why error) {
	isNews := false
	l.state.change(func(s *linkState) {
		if conn != nil && s.conn.current == conn {
			s.conn.current = nil
			s.conn.client = nil
			s.record.Contact = format.Now() // It is stored with the record's next change.
		}
		superseded := s.conn.newest != nil && s.conn.newest != conn
		if superseded || l.ctx.Err() != nil {
			return
		}
		isNews = s.conn.problem == nil || s.conn.problem.Error() != why.Error()
		s.conn.problem = why
		s.conn.failures++
		s.conn.failedAt = time.Now()
	})
	if isNews {
		slog.Warn("no connection", "replica", l.name, "error", why)
	}
}

// setSending says whether this side sends the batches from now on.
func (l *link) setSending(sending bool) {
	l.state.change(func(s *linkState) {
		s.conn.sending = sending
		s.tickets.forwarded = 0
	})
	if sending {
		l.sizes.clear()
	}
}

// batchDone notes a batch that was committed, in either direction, and the last of this
// side's tickets that it has served.
func (l *link) batchDone(served ticket) {
	l.batches.Add(1)
	recovered := false
	l.state.change(func(s *linkState) {
		s.tickets.served = max(s.tickets.served, min(served, s.tickets.asked))
		recovered = s.conn.problem != nil
		s.conn.problem = nil
		s.conn.slowUntil = time.Time{}
	})
	if recovered {
		slog.Info("in step again", "replica", l.name)
	}
}

// notice takes what the other side's announcer has sent on conn, except for a recall.
func (l *link) notice(conn *transport.Conn, m *rpc.PeerMessage) {
	switch body := m.GetBody().(type) {
	case *rpc.PeerMessage_Writers_:
		l.sizes.notice(body.Writers)
	case *rpc.PeerMessage_Hurry_:
		l.state.change(func(s *linkState) {
			if s.conn.current != conn {
				return
			}
			s.tickets.peerAsked = ticket(body.Hurry.GetNumber())
			if body.Hurry.GetMappings() {
				s.tickets.peerMappings = s.tickets.peerAsked
			}
		})
	}
}

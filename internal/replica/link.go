package replica

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/undo"
)

// ticket numbers the requests for a batch now.
type ticket uint64

// link is this volume's side of one replica.
type link struct {
	*Manager
	id       undo.PeerID
	name     string
	toMaster bool
	terms    terms
	set      *fileset.Set // on a replica, the whole volume
	ids      ids

	ctx    context.Context // ends with the link, and says why
	end    context.CancelCauseFunc
	tasks  sync.WaitGroup
	orders chan *order

	session  sync.Mutex // held by the connection that is at work
	applying sync.Mutex // keeps an eviction from falling inside a batch
	taking   sync.Mutex // held over a request for the permit
	storing  sync.Mutex // held over each change to the record

	// outside has files with several names but none in the fileset, which they cannot get
	// while that is lent. Finding that out may take a scan.
	outside                 sync.Map
	backlog                 backlog
	sizes                   sizes
	progress                progress
	batches, sent, received atomic.Uint64

	mu      sync.Mutex
	record  record
	news    chan struct{} // closed at each change to what mu guards
	conn    *conn         // nil while there is none
	newest  *conn         // on a master, the last to have said hello
	problem error         // why the last one ended, until that is overcome
	// slow is until when a master that has not answered in time is left alone.
	slow          time.Time
	asked, served ticket
	mappings      ticket // the last that wants shared mappings written out
	lease         lease
	failures      uint64    // connections that have ended
	failed        time.Time // when the last did
	wish          wish
}

// addLink needs m.changing, once the Manager is shared.
func (m *Manager) addLink(r record) (*link, error) {
	l := &link{
		Manager: m, id: r.ID, name: r.Name, toMaster: r.ToMaster, terms: r.Terms, set: m.cfg.Filesets.ByID(r.Set),
		record: r, news: make(chan struct{}), orders: make(chan *order),
		ids: ids{root: m.cfg.Tree.Root, peer: uint32(r.ID)},
	}
	if l.set == nil { // A repair has lost it.
		m.cfg.Store.Notify("replica " + format.Quote(r.Name) + " was removed, as its fileset is gone")
		return nil, m.forget(r.ID)
	}
	if err := m.needIdentity(); err != nil {
		return nil, err
	}
	if r.ToMaster || r.Terms.Writable {
		if m.pairs == nil {
			var err error
			if m.pairs, err = store.OpenPairs(m.cfg.StateFD); err != nil {
				return nil, err
			}
		}
		l.ids.pairs = m.pairs
	}
	l.ctx, l.end = context.WithCancelCause(m.ctx)
	if r.ToMaster {
		l.ids.side = replicaSide
		l.resumeHolding()
		m.master.Store(l)
	} else {
		l.resumeLending()
	}
	if err := l.noteExposure(); err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.links = append(m.links, l)
	return l, nil
}

func (l *link) start() {
	if l.toMaster {
		l.tasks.Go(l.keepDialling)
		l.tasks.Go(l.flushBeforeLapse)
	} else if l.terms.Writable {
		l.tasks.Go(l.watchLease)
	}
}

// stop waits for a link whose context has ended.
func (l *link) stop() {
	l.tasks.Wait()
	l.session.Lock()
	defer l.session.Unlock()
	l.backlog.reset()
}

func (l *link) stored() record {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.record
}

// update changes the record durably, unless change fails. then, if not nil, runs with mu
// held as the change takes effect.
func (l *link) update(change func(*record) error, then func()) error {
	l.storing.Lock()
	defer l.storing.Unlock()
	r := l.stored()
	if err := change(&r); err != nil {
		return err
	}
	if err := l.cfg.Store.Update(func(tx store.Tx) error { return records.Put(tx, store.Key(uint32(l.id)), r) }); err != nil {
		return err
	}
	l.tell(func() {
		if l.record = r; then != nil {
			then()
		}
	})
	return nil
}

// tell runs change with mu held, and wakes all who wait.
func (l *link) tell(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change()
	close(l.news)
	l.news = make(chan struct{})
}

// look runs read with mu held, and returns what is closed at the next change.
func (l *link) look(read func()) <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	read()
	return l.news
}

// until waits for a condition, which runs with mu held.
func (l *link) until(ctx context.Context, condition func() bool) error {
	for {
		var met bool
		news := l.look(func() { met = condition() })
		if met {
			return nil
		}
		select {
		case <-news:
		case <-ctx.Done():
			return format.Errorf(syscall.ECANCELED, "replica %s: the wait was cut off", format.Quote(l.name))
		case <-l.ctx.Done():
			return l.ended()
		}
	}
}

func (l *link) ended() error {
	if l.Manager.ctx.Err() != nil {
		return format.Errorf(syscall.ENOTCONN, "the server is stopping")
	}
	return context.Cause(l.ctx)
}

// catchUp returns once all that was changed before the call has reached the other side,
// whichever side that was on.
func (l *link) catchUp(ctx context.Context, mappings bool) error {
	var mine ticket
	var failures uint64
	l.tell(func() {
		failures = l.failures
		l.asked++
		if mine = l.asked; mappings {
			l.mappings = mine
		}
	})
	var refusal error
	err := l.until(ctx, func() bool {
		if l.served < mine && l.failures > failures && isFinal(l.problem) {
			refusal = l.problem
		}
		return l.served >= mine || refusal != nil
	})
	return cmp.Or(err, refusal)
}

// isFinal reports whether a master refuses in a way that no time will cure.
func isFinal(err error) bool {
	return errors.Is(err, syscall.EACCES) || errors.Is(err, syscall.EKEYREJECTED) || errors.Is(err, syscall.EPROTONOSUPPORT)
}

// batchDone notes a batch that was committed, in either direction.
func (l *link) batchDone(served ticket) {
	l.batches.Add(1)
	l.tell(func() {
		if l.served = max(l.served, min(served, l.asked)); l.problem != nil {
			slog.Info("in step again", "replica", l.name)
		}
		l.problem, l.slow = nil, time.Time{}
	})
}

// disconnected notes why there is no connection.
func (l *link) disconnected(c *conn, why error) {
	l.tell(func() {
		if c != nil && l.conn == c {
			l.conn, l.record.Contact = nil, format.Now()
		}
		if l.ctx.Err() != nil || (c != nil && c.superseded.Load()) {
			return
		}
		if l.problem == nil || l.problem.Error() != why.Error() {
			slog.Warn("no connection", "replica", l.name, "error", why)
		}
		l.problem, l.failures, l.failed = why, l.failures+1, time.Now()
	})
}

// connected needs mu.
func (l *link) connected(c *conn) {
	if l.conn, l.slow = c, (time.Time{}); isLost(l.problem) {
		l.problem = nil
	}
}

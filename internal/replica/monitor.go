package replica

import (
	"sync"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/replica/permit"
	"github.com/llfeed/llfeed/internal/store"
)

// monitor holds a link's state, stores the part that lasts, and wakes those who wait for it.
//
// A change to the record is stored first and put in force afterwards. A crash in between then
// finds a record that nobody has acted on yet, while the reverse order could forget a permit or
// an eviction that users have already written under. It also lets mu be free during the commit.
type monitor struct {
	store *store.Store
	clock Clock

	// storing orders the changes to the record and the events of the permit. It is held across
	// the store's commit, so the mount's users never take it.
	storing lockorder.Mutex[lockorder.LinkRecord]

	// mu guards state and changed. The mount's users take it for each operation on a replica,
	// so nothing that can wait is done under it.
	mu      sync.Mutex
	state   linkState
	changed chan struct{} // closed at the next change to state
}

func newMonitor(db *store.Store, clock Clock, r record) *monitor {
	return &monitor{
		store:   db,
		clock:   clock,
		state:   linkState{record: r, permits: restartPermits(r, clock.now())},
		changed: make(chan struct{}),
	}
}

// get returns a copy of the state.
func (m *monitor) get() linkState {
	state, _ := m.watch()
	return state
}

// watch returns a copy of the state, and a channel that is closed at its next change.
func (m *monitor) watch() (linkState, <-chan struct{}) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state, m.changed
}

// record returns a copy of the record.
func (m *monitor) record() record {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state.record
}

// change changes the state in memory. edit must not wait, nor touch the permits.
func (m *monitor) change(edit func(*linkState)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	edit(&m.state)
	close(m.changed)
	m.changed = make(chan struct{})
}

// update changes the record durably. edit must not touch its permit.
func (m *monitor) update(edit func(*record)) error {
	m.storing.Lock()
	defer m.storing.Unlock()
	r := m.record()
	edit(&r)
	if err := m.store.Update(r.put); err != nil {
		return err
	}
	m.change(func(s *linkState) { s.record = r })
	return nil
}

// stepMaster feeds an event to a master's permit, and returns the effects to carry out.
func (m *monitor) stepMaster(event permit.MasterEvent) (effects []permit.MasterEffect, err error) {
	err = m.step(func(p *permits, now permit.Now) error {
		p.master, effects, err = p.master.Step(event, now)
		return err
	})
	return effects, err
}

// stepHolder feeds an event to a replica's permit, and returns the effects to carry out.
func (m *monitor) stepHolder(event permit.HolderEvent) (effects []permit.HolderEffect, err error) {
	err = m.step(func(p *permits, now permit.Now) error {
		p.holder, effects, err = p.holder.Step(event, now)
		return err
	})
	return effects, err
}

// step makes a transition of the permit. One that has nothing to store is made in a single hold
// of mu, so that no user can read the clock after it did and still see the state before it.
func (m *monitor) step(transition func(*permits, permit.Now) error) (err error) {
	m.storing.Lock()
	defer m.storing.Unlock()
	var next linkState
	var mustStore bool
	m.change(func(s *linkState) {
		next = *s
		err = transition(&next.permits, m.clock.now())
		next.record.Permit = next.permits.record(s.record.ToMaster)
		mustStore = !next.record.Permit.Equal(s.record.Permit)
		if !mustStore {
			s.permits = next.permits
		}
	})
	if err != nil || !mustStore {
		return err
	}
	if err := m.store.Update(next.record.put); err != nil {
		return err
	}
	m.change(func(s *linkState) {
		s.record.Permit = next.record.Permit
		s.permits = next.permits
	})
	return nil
}

// The methods below are for each operation of a replica's users, and so copy nothing.

// mayWrite judges a change to a file, or to the names in a directory. It returns the current
// term, which is 0 while the lease is not running.
func (m *monitor) mayWrite(fid format.FID) (permit.Term, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	holder := &m.state.permits.holder
	if !holder.Writable(m.clock()) {
		return 0, syscall.EROFS
	}
	if holder.Scaffolds()[fid] {
		return holder.Term(), syscall.EROFS
	}
	return holder.Term(), nil
}

// term returns the latest term, whether or not that has ended.
func (m *monitor) term() permit.Term {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state.permits.holder.Term()
}

// following returns the client of a master that sends the batches and is answering, or nil.
func (m *monitor) following() *masterClient {
	m.mu.Lock()
	defer m.mu.Unlock()
	conn := &m.state.conn
	if m.state.record.Permit.Exists() || conn.problem != nil || conn.slow() {
		return nil
	}
	return conn.client
}

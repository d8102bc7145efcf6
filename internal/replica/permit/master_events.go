package permit

import (
	"errors"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
)

// MasterEvent is something that happens to a Master. Where it stands for a request of the
// holder, Step's error is the answer.
//
// Polled, RecallEnded, Returned and Greeted can let the master's users write again. They must
// not be fed while a batch of the holder is being applied.
type MasterEvent interface {
	stepMaster(m *Master, now Now) ([]MasterEffect, error)
}

var (
	// ErrNotLent says that there is no permit to revoke.
	ErrNotLent = errors.New("the permit is not lent")

	errNotFree     = errors.New("the permit is not free")
	errNotReserved = errors.New("the permit is not reserved")
	errRevoked     = format.Errorf(syscall.EKEYREVOKED, "the permit has been revoked, or has expired")
)

// Requested says that the replica has asked for the permit, and that nothing forbids it. The
// master then sends a last batch, and feeds CaughtUp or RequestFailed.
type Requested struct{}

func (Requested) stepMaster(m *Master, _ Now) ([]MasterEffect, error) {
	if m.Record.Exists() {
		return nil, errNotFree
	}
	m.reserved = true
	return []MasterEffect{RefuseWrites{}}, nil
}

// RequestFailed says that a request has come to nothing. Once the permit is stored it has no
// effect, as the grant may have arrived.
type RequestFailed struct{}

func (RequestFailed) stepMaster(m *Master, _ Now) ([]MasterEffect, error) {
	if !m.reserved {
		return nil, nil
	}
	m.reserved = false
	return []MasterEffect{AllowWrites{}}, nil
}

// CaughtUp says that the replica has all that was written before writes were refused. It makes
// a new permit, whose grant the master then sends.
type CaughtUp struct {
	Lease time.Duration
}

func (e CaughtUp) stepMaster(m *Master, now Now) ([]MasterEffect, error) {
	if !m.reserved {
		return nil, errNotReserved
	}
	*m = Master{Record: Record{ID: ID(now.Wall), Lease: e.Lease}, until: now.Clock + e.Lease}
	return []MasterEffect{ReportGrant(e)}, nil
}

// RenewalAsked is the holder's request for a new lease, which may be shorter than what is left of
// the last: the holder has cut its own to that length before it asked.
type RenewalAsked struct {
	Permit   ID
	Lease    time.Duration
	Deadline time.Duration
	Unsent   *Unsent
}

func (e RenewalAsked) stepMaster(m *Master, now Now) ([]MasterEffect, error) {
	if err := CheckRequest(e.Lease, e.Deadline, now.Clock); err != nil {
		return nil, err
	}
	if !m.Lent() || m.Record.ID != e.Permit {
		return nil, errRevoked
	}
	m.Record.Lease = e.Lease
	m.Unsent = e.Unsent
	m.until = now.Clock + e.Lease
	return nil, nil
}

// Polled says that time has passed. It evicts a holder whose lease has run out.
type Polled struct{}

func (Polled) stepMaster(m *Master, now Now) ([]MasterEffect, error) {
	if !m.Expired(now.Clock) {
		return nil, nil
	}
	return m.evict("its lease ran out", now), nil
}

// Revoked says that an administrator wants a permit back. A holder that is connected gets some
// time to hand it back itself, after which the master feeds RecallEnded.
type Revoked struct {
	Permit ID
}

func (e Revoked) stepMaster(m *Master, _ Now) ([]MasterEffect, error) {
	if !m.Lent() || m.Record.ID != e.Permit {
		return nil, ErrNotLent
	}
	m.recalled = true
	return nil, nil
}

// RecallEnded evicts the holder if it still has the permit that was revoked. It may not have
// heard, and then writes until its lease ends.
type RecallEnded struct {
	Permit ID
}

func (e RecallEnded) stepMaster(m *Master, now Now) ([]MasterEffect, error) {
	if !m.Lent() || m.Record.ID != e.Permit {
		return nil, nil
	}
	return m.evict("the permit was revoked", now), nil
}

// Returned is the holder's request to hand the permit back. It has nothing more to send.
type Returned struct {
	Permit   ID
	Deadline time.Duration
}

func (e Returned) stepMaster(m *Master, now Now) ([]MasterEffect, error) {
	if m.Record.ID != e.Permit {
		return nil, Violation("a message is out of order")
	}
	if err := CheckDeadline(e.Deadline, now.Clock); err != nil {
		return nil, err
	}
	return m.reclaim(), nil
}

// Greeted says that the replica has connected, and which permit it has. If that is not the
// master's, the grant never arrived, so nothing was written under it.
type Greeted struct {
	Permit ID
}

func (e Greeted) stepMaster(m *Master, _ Now) ([]MasterEffect, error) {
	if !m.Record.Exists() || m.Record.ID == e.Permit {
		return nil, nil
	}
	return m.reclaim(), nil
}

// Touched says that the fileset was changed after a time, while the master was not mounted. The
// holder's work can then conflict, as it can after an eviction.
type Touched struct {
	Since format.Time
}

func (e Touched) stepMaster(m *Master, _ Now) ([]MasterEffect, error) {
	if m.Record.Exists() && m.Record.Touched == 0 {
		m.Record.Touched = e.Since
	}
	return nil, nil
}

// evict keeps the permit's record, by which the holder's work is judged when it returns.
func (m *Master) evict(why string, now Now) []MasterEffect {
	m.Record.Evicted = now.Wall
	m.until = now.Clock + m.recoveryTime()
	return []MasterEffect{AwaitFileClock{Time: now.Wall}, AllowWrites{}, ReportEviction{Why: why}}
}

func (m *Master) reclaim() []MasterEffect {
	*m = Master{}
	return []MasterEffect{AllowWrites{}, ReportReturn{}}
}

package permit

import "time"

// maxRecovery bounds how long the master's sizes stay in doubt after an eviction.
const maxRecovery = 30 * time.Second

// Master is what a master knows of one replica's permit. It goes through these states:
//
//	free     -- Requested --------------> reserved  Its users' writes are refused from here on.
//	reserved -- RequestFailed ----------> free
//	reserved -- CaughtUp ---------------> lent
//	lent     -- RenewalAsked -----------> lent
//	lent     -- Polled, RecallEnded ----> evicted   Its users write again.
//	lent or evicted -- Returned, Greeted -> free
//
// The zero value is free.
type Master struct {
	Record Record
	// Unsent is what the holder had yet to send at its last renewal, or nil if that is unknown.
	Unsent *Unsent

	// until is when the lease ends. After an eviction it is when sizes are strict again.
	until    time.Duration
	reserved bool
	recalled bool // the permit is being revoked
}

// Unsent sums up the work of a holder that the master lacks.
type Unsent struct {
	Files, Bytes uint64
}

// RestartMaster returns the state at a start. If that is Lent, writes must be refused from the
// first. Renewals are not stored, so the master waits for a whole lease before it evicts.
func RestartMaster(stored Record, now Now) Master {
	m := Master{Record: stored}
	switch {
	case m.Lent():
		m.until = now.Clock + stored.Lease
	case stored.Exists():
		m.until = now.Clock + m.recoveryTime()
	}
	return m
}

// Step returns the state after an event, and what must be done once that is in force.
func (m Master) Step(event MasterEvent, now Now) (Master, []MasterEffect, error) {
	next := m
	effects, err := event.stepMaster(&next, now)
	if err != nil {
		return m, nil, err
	}
	return next, effects, nil
}

// Lent reports whether there is a permit that the master still honours.
func (m Master) Lent() bool { return m.Record.Exists() && m.Record.Evicted == 0 }

// WantsBack reports whether the holder is to be told to hand the permit back.
func (m Master) WantsBack() bool { return m.Record.Evicted != 0 || m.recalled }

// Expired reports whether Polled would evict the holder.
func (m Master) Expired(clock time.Duration) bool { return m.Lent() && clock >= m.until }

// SizesInDoubt reports whether the holder may know the sizes of files better than the master.
func (m Master) SizesInDoubt(clock time.Duration) bool {
	return m.Lent() || (m.Record.Exists() && clock < m.until)
}

// Status describes a permit that exists.
func (m Master) Status(now Now) Status {
	if m.Record.Evicted != 0 {
		return Status{State: Evicted, Lease: m.Record.Lease, Until: m.Record.Evicted}
	}
	return Status{State: Held, Lease: m.Record.Lease, Until: now.wallAt(m.until)}
}

func (m Master) recoveryTime() time.Duration { return min(m.Record.Lease, maxRecovery) }

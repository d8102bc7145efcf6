package permit

import (
	"time"

	"github.com/llfeed/llfeed/format"
)

const (
	// The holder gives up one part in leaseMargin of its lease, for a clock that runs slow and
	// for changes that are under way.
	leaseMargin = 10
	// maxRenewalInterval is the longest time between two renewals.
	maxRenewalInterval = 10 * time.Second
)

// Term numbers an unbroken time in which the holder may write. A file that was opened in one
// term cannot be written in another, as the master's batches may have changed it in between.
type Term uint64

// Holder is what a replica knows of its permit. It goes through these states:
//
//	none      -- Granted --------------------> lapsed
//	lapsed    -- RenewalStarted, if answered -> held       Users may write. A new Term begins.
//	held      -- the lease runs out ---------> lapsed
//	held or lapsed -- Stop, BatchDue, Conflict -> returning
//	returning -- Welcomed, to resume --------> lapsed
//	returning -- BatchDue, Conflict, Welcomed -> none       All is sent or set aside.
//
// Use RestartHolder to make one.
type Holder struct {
	Record Record

	until     time.Duration // when writing must stop
	term      Term
	scaffolds map[format.FID]bool // those of Record; never changed in place
	recalled  bool                // the master has asked for the permit on this connection
	command   Command

	// renewed says that RenewalDue has been fed for this permit on this connection, last at renewedAt.
	renewed   bool
	renewedAt time.Duration
	// flushedFor is the last end of a lease before which mappings were flushed.
	flushedFor time.Duration
}

// Command is an administrator's way out for a holder whose batch the master cannot take. It is
// carried out at the start of a connection, when no batch or release can be under way.
type Command struct {
	// Resume, unless it is 0, is a lease with which to write again.
	Resume time.Duration
	// SetAside gives up the unsent work, and hands the permit back.
	SetAside bool
}

// RestartHolder returns the state at a start. A stored lease goes on.
func RestartHolder(stored Record, now Now) Holder {
	h := Holder{Record: stored, term: 1, scaffolds: setOf(stored.Scaffolds)}
	if h.Active() {
		h.until = now.reading(stored.Until)
	}
	return h
}

func setOf(fids []format.FID) map[format.FID]bool {
	set := make(map[format.FID]bool, len(fids))
	for _, fid := range fids {
		set[fid] = true
	}
	return set
}

// Step returns the state after an event, and what must be done once that is in force.
func (h Holder) Step(event HolderEvent, now Now) (Holder, []HolderEffect, error) {
	next := h
	effects, err := event.stepHolder(&next, now)
	if err != nil {
		return h, nil, err
	}
	return next, effects, nil
}

// Writable reports whether users may write.
func (h Holder) Writable(clock time.Duration) bool { return clock < h.until }

// Term returns the latest term, whether or not that has ended.
func (h Holder) Term() Term { return h.term }

// Scaffolds returns the directories that users may not change even then. The caller must not
// change the map.
func (h Holder) Scaffolds() map[format.FID]bool { return h.scaffolds }

// Active reports whether there is a permit that is not being handed back.
func (h Holder) Active() bool { return h.Record.Exists() && !h.Record.Returning }

// MustReturn reports whether the next batch is to be the last, and so is due at once.
func (h Holder) MustReturn() bool { return h.recalled || h.Record.Returning }

// Resumed reports whether users may write again, after a Command to resume. The rest of a lease
// does not count if the master has asked for the permit.
func (h Holder) Resumed(clock time.Duration) bool {
	return h.command.Resume == 0 && h.Writable(clock) && !h.MustReturn()
}

// NeedsRenewal reports whether RenewalDue would renew the lease.
func (h Holder) NeedsRenewal(clock time.Duration) bool {
	if !h.Record.Exists() {
		return false
	}
	return !h.renewed || clock-h.renewedAt >= min(h.Record.Lease/3, maxRenewalInterval)
}

// NeedsFlush reports whether FlushDue would flush mappings, as the lease is about to lapse.
func (h Holder) NeedsFlush(clock time.Duration) bool {
	if !h.Writable(clock) || h.flushedFor == h.until {
		return false
	}
	lead := max(min(h.Record.Lease/leaseMargin, maxRenewalInterval), 2*PollInterval)
	return clock >= h.until-lead
}

// Status describes a permit that exists.
func (h Holder) Status(now Now) Status {
	lease := h.Record.Lease
	switch {
	case h.Record.Returning:
		return Status{State: Returning, Lease: lease}
	case !h.Writable(now.Clock):
		return Status{State: Lapsed, Lease: lease, Until: h.Record.Until.Wall}
	default:
		return Status{State: Held, Lease: lease, Until: now.wallAt(h.until)}
	}
}

// HolderEvent is something that happens to a Holder.
type HolderEvent interface {
	stepHolder(h *Holder, now Now) ([]HolderEffect, error)
}

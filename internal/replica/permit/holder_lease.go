package permit

import (
	"cmp"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
)

// The events in this file get a permit, and keep its lease running.

var errEnded = format.Errorf(syscall.EKEYREVOKED, "the permit has ended")

// ErrBadGrant is the Violation of a grant that no master would send.
const ErrBadGrant = Violation("its grant is bad")

// Granted says that the master's grant has arrived. Writing begins only with the first renewal,
// because the holder cannot tell how long the grant was on its way.
type Granted struct {
	Permit    ID
	Lease     time.Duration
	Scaffolds []format.FID
}

func (e Granted) stepHolder(*Holder, Now) ([]HolderEffect, error) {
	if e.Permit == 0 || CheckLease(e.Lease) != nil {
		return nil, ErrBadGrant
	}
	return []HolderEffect{StartJournal{}, Feed{Event: journalStarted{grant: e}}}, nil
}

// journalStarted stores the permit, now that each write under it will be recorded.
type journalStarted struct {
	grant Granted
}

func (e journalStarted) stepHolder(h *Holder, _ Now) ([]HolderEffect, error) {
	*h = Holder{
		Record:    Record{ID: e.grant.Permit, Lease: e.grant.Lease, Scaffolds: e.grant.Scaffolds},
		term:      h.term,
		scaffolds: setOf(e.grant.Scaffolds),
		command:   h.command,
	}
	return nil, nil
}

// RenewalDue says that time has passed on a connection. It renews the lease if NeedsRenewal says
// so. A holder that is returning renews too, which keeps an eviction off until all is sent.
type RenewalDue struct{}

func (RenewalDue) stepHolder(h *Holder, now Now) ([]HolderEffect, error) {
	if !h.NeedsRenewal(now.Clock) {
		return nil, nil
	}
	h.renewed = true
	h.renewedAt = now.Clock
	return []HolderEffect{Renew{Permit: h.Record.ID}}, nil
}

// RenewalStarted begins a renewal, and fixes when the new lease will end. Only one may be under
// way at a time, or the master could get two lengths in the wrong order.
type RenewalStarted struct {
	// Lease is the new length. 0 keeps the last.
	Lease time.Duration
	// Unsent is for the master's status.
	Unsent Unsent
}

func (e RenewalStarted) stepHolder(h *Holder, now Now) ([]HolderEffect, error) {
	if !h.Record.Exists() {
		return nil, errEnded
	}
	id := h.Record.ID
	lease := cmp.Or(e.Lease, h.Record.Lease)
	until := now.Clock + lease - lease/leaseMargin
	if until < h.until { // The master will cut the lease even if its answer is lost.
		h.Record.Lease = lease
		h.Record.Until = now.moment(until)
		h.until = until
	}
	return []HolderEffect{
		AskRenewal{Permit: id, Lease: lease, Unsent: e.Unsent},
		Feed{Event: renewalAnswered{permit: id, lease: lease, until: until}},
	}, nil
}

// renewalAnswered stores the lease that the master has agreed to.
type renewalAnswered struct {
	permit ID
	lease  time.Duration
	until  time.Duration
}

func (e renewalAnswered) stepHolder(h *Holder, now Now) ([]HolderEffect, error) {
	if h.Record.ID != e.permit || h.Record.Returning {
		return nil, nil
	}
	h.Record.Lease = e.lease
	h.Record.Until = now.moment(e.until)
	return []HolderEffect{Feed{Event: renewalStored{permit: e.permit}}}, nil
}

// renewalStored puts the stored lease in force. It is an event of its own because storing takes
// time, and if the old lease runs out meanwhile, its term must end.
type renewalStored struct {
	permit ID
}

func (e renewalStored) stepHolder(h *Holder, now Now) ([]HolderEffect, error) {
	if h.Record.ID != e.permit || h.Record.Returning {
		return nil, nil
	}
	if !h.Writable(now.Clock) {
		h.term++
	}
	h.until = h.Record.Until.Reading
	return nil, nil
}

// RenewalRefused says that the master no longer honours a permit.
type RenewalRefused struct {
	Permit ID
}

func (e RenewalRefused) stepHolder(h *Holder, _ Now) ([]HolderEffect, error) {
	if h.Record.ID == e.Permit {
		h.recalled = true
	}
	return nil, nil
}

// FlushDue says that time has passed. It flushes mappings if NeedsFlush says so.
type FlushDue struct{}

func (FlushDue) stepHolder(h *Holder, now Now) ([]HolderEffect, error) {
	if !h.NeedsFlush(now.Clock) {
		return nil, nil
	}
	h.flushedFor = h.until
	return []HolderEffect{FlushMappings{}}, nil
}

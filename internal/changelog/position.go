package changelog

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
)

// Position is where a consumer stands in the log. Checkpoints store it.
type Position struct {
	// Last is the number of the consumer's latest entry, committed or not.
	Last format.Seq `json:"last"`
	// Acked is the number up to which its entries are consumed.
	Acked format.Seq `json:"acked"`
	// Cursor is where to start reading: an address not after the entry that follows Acked.
	Cursor llog.Address `json:"cursor"`
	// Expired counts the entries that were consumed unread.
	Expired uint64 `json:"expired,omitempty"`
	// Gaps counts its gap entries.
	Gaps uint64 `json:"gaps,omitempty"`
	// Exempt is how many entries, from the first, do not count towards the abort
	// size. It grows with each entry of a rescan, which no consumer could keep up with.
	Exempt format.Seq `json:"exempt,omitempty"`
	// Lost is the last number that a repair may have left without its entry.
	Lost format.Seq `json:"lost,omitempty"`
	// Aborted says that nothing is recorded for it.
	Aborted bool `json:"aborted,omitempty"`
	// Rescanning says that its latest gap has yet to end.
	Rescanning bool `json:"rescanning,omitempty"`
	// Unseen is when changes began to go unseen, if it is aborted or rescanning.
	Unseen format.Time `json:"unseen,omitempty"`
}

// Pending returns the number of entries that await acknowledgement.
func (p Position) Pending() uint64 { return uint64(p.Last - p.Acked) }

// exceeds reports whether the pending entries up to seq that count towards an abort size are
// more than limit. A limit of 0 is none.
func (p Position) exceeds(limit uint64, seq format.Seq) bool {
	from := max(p.Acked, p.Exempt)
	to := min(seq, p.Last)
	return limit != 0 && to > from && uint64(to-from) > limit
}

// add accounts for an entry, which is at address or the first record after it.
func (p *Position) add(seq format.Seq, e *format.Entry, address llog.Address) {
	if p.Pending() == 0 {
		p.Cursor = address
	}
	p.Last = seq
	switch e.Event {
	case format.EventGap:
		if p.Aborted {
			p.Exempt = seq
		}
		p.missSince(e.Since)
		p.Aborted = false
		p.Rescanning = true
		p.Gaps++
	case format.EventAborted:
		p.missSince(e.Since)
		p.Aborted = true
		p.Rescanning = false
	case format.EventGapEnd:
		p.Rescanning = false
		p.Unseen = 0
	default:
		if e.Flags&format.FlagRescan == 0 {
			return
		}
	}
	p.Exempt = min(max(p.Exempt, p.Acked)+1, seq)
}

// missSince notes that changes since a time went unseen, unless earlier ones have too.
func (p *Position) missSince(t format.Time) {
	if p.Aborted || p.Rescanning {
		t = min(t, p.Unseen)
	}
	p.Unseen = t
}

func (p *Position) acknowledge(a ack) {
	p.Acked = a.acked
	p.Cursor = max(p.Cursor, a.cursor)
	p.Expired = a.expired
	// A power failure can keep an acknowledgement, but never lose what it acknowledges.
	p.Last = max(p.Last, p.Acked)
}

package changelog

import (
	"slices"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
)

// ConsumerID numbers a volume's consumers, and is never reused.
type ConsumerID uint32

// Position is where a consumer stands in the log.
type Position struct {
	Last    format.Seq   `json:"last"`
	Acked   format.Seq   `json:"acked"`
	Cursor  llog.Address `json:"cursor"` // not after the entry that follows Acked
	Expired uint64       `json:"expired,omitempty"`
	Gaps    uint64       `json:"gaps,omitempty"`
	// Exempt is how many entries, from the first, do not count towards the abort
	// size. It grows with each entry of a rescan, which no consumer could keep up with.
	Exempt format.Seq `json:"exempt,omitempty"`
	// Lost is the last number that a repair may have left without its entry.
	Lost       format.Seq `json:"lost,omitempty"`
	Aborted    bool       `json:"aborted,omitempty"`
	Rescanning bool       `json:"rescanning,omitempty"`
	// Unseen is when changes began to go unseen, if it is aborted or rescanning.
	Unseen format.Time `json:"unseen,omitempty"`
}

// Pending returns the number of entries that await acknowledgement.
func (p Position) Pending() uint64 { return uint64(p.Last - p.Acked) }

// counted returns how many of those count towards the abort size.
func (p Position) counted() uint64 { return uint64(p.Last - max(p.Acked, p.Exempt)) }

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
		p.Aborted, p.Rescanning = false, true
		p.Gaps++
	case format.EventAborted:
		p.missSince(e.Since)
		p.Aborted, p.Rescanning = true, false
	case format.EventGapEnd:
		p.Rescanning, p.Unseen = false, 0
	default:
		if e.Flags&format.FlagRescan == 0 {
			return
		}
	}
	p.Exempt = min(max(p.Exempt, p.Acked)+1, seq)
}

func (p *Position) missSince(t format.Time) {
	if p.Aborted || p.Rescanning {
		t = min(t, p.Unseen)
	}
	p.Unseen = t
}

func (p *Position) acknowledge(a ack) {
	// A power failure can keep an acknowledgement, but never lose what it acknowledges.
	p.Acked, p.Cursor, p.Expired = a.acked, max(p.Cursor, a.cursor), a.expired
	p.Last = max(p.Last, p.Acked)
}

// Consumer is a registered reader of the log.
type Consumer struct {
	ID     ConsumerID
	Name   string
	Set    *fileset.Set
	Policy format.Policy
	// Records is the mask of a changelog user, and 0 for any other consumer.
	Records format.RecordMask

	// The rest is guarded by the log's mu.
	state
	saved   state // as it was before the batch that is being written
	touched bool
	visible format.Seq // the last entry that has committed
	reader  bool
	removed bool
	ready   chan struct{} // closed when visible grows
}

// state is what an entry changes, and a failed write changes back.
type state struct {
	pos  Position
	last similarity
}

func (c *Consumer) wake() {
	if c.ready != nil {
		close(c.ready)
		c.ready = nil
	}
}

// Add registers a consumer for what happens from now on. It belongs inside Redefine.
func (l *Log) Add(c *Consumer) error {
	l.mu.Lock()
	l.consumers = append(l.consumers, c)
	l.updateWanted()
	l.mu.Unlock()
	return l.checkpointOrHold()
}

// Remove forgets a consumer at once; its entries are cancelled in the background.
func (l *Log) Remove(c *Consumer) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.consumers = slices.DeleteFunc(l.consumers, func(d *Consumer) bool { return d == c })
	c.removed = true
	c.wake()
	l.updateWanted()
	l.scans.announce()
	l.space.due.raise()
	l.space.hurry.raise()
}

func (l *Log) updateWanted() {
	var wanted format.Mask
	for _, c := range l.consumers {
		if !c.pos.Aborted {
			wanted |= c.Policy.Mask
		}
	}
	l.wanted.Store(uint32(wanted))
	l.rescanning.Store(slices.ContainsFunc(l.consumers, func(c *Consumer) bool { return c.pos.Rescanning }))
	l.selective.Store(slices.ContainsFunc(l.consumers, func(c *Consumer) bool { return !c.Set.IsGlobal() || len(c.Policy.Exclude) > 0 }))
}

// Position returns where a consumer stands.
func (l *Log) Position(c *Consumer) Position {
	l.mu.Lock()
	defer l.mu.Unlock()
	return c.pos
}

// Ack consumes every entry up to seq. cursor must not lie after the entry that follows.
func (l *Log) Ack(c *Consumer, seq format.Seq, cursor llog.Address) error {
	return l.consume(c, seq, cursor, false)
}

// Expire is Ack for entries that nobody has read.
func (l *Log) Expire(c *Consumer, seq format.Seq, cursor llog.Address) error {
	return l.consume(c, seq, cursor, true)
}

func (l *Log) consume(c *Consumer, seq format.Seq, cursor llog.Address, expired bool) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if seq <= c.pos.Acked || c.removed {
		return nil
	}
	if seq > c.visible {
		return format.Errorf(syscall.EINVAL, "%s has no entry %d to acknowledge", format.Quote(c.Name), seq)
	}
	a := ack{id: c.ID, acked: seq, cursor: cursor, expired: c.pos.Expired}
	if expired {
		a.expired += uint64(seq - c.pos.Acked)
	}
	if _, err := l.appendOne(recAck, a.append); err != nil {
		return err
	}
	c.pos.acknowledge(a)
	l.space.due.raise()
	return nil
}

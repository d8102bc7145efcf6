package changelog

import (
	"slices"
	"sync/atomic"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/lockorder"
)

// ConsumerID numbers a volume's consumers, and is never reused.
type ConsumerID uint32

// Consumer is a registered reader of the log.
type Consumer struct {
	ID     ConsumerID
	Name   string
	Set    *fileset.Set
	Policy format.Policy
	// Records is the mask of a changelog user, and 0 for any other consumer.
	Records format.RecordMask

	// The rest is guarded by the log's mu.
	pos      Position
	latest   similarity    // of its latest entry
	inBatch  bool          // the batch that is being written has entries for it
	saved    savedState    // valid while inBatch
	visible  format.Seq    // the last entry that has committed
	attached bool          // see SetAttached
	removed  bool          // see Remove
	ready    chan struct{} // closed when visible grows; nil if nobody waits
}

// savedState is a consumer as it was before a batch, for when that cannot be written.
type savedState struct {
	pos    Position
	latest similarity
}

// wake closes the channel that readyAfter has returned.
func (c *Consumer) wake() {
	if c.ready != nil {
		close(c.ready)
		c.ready = nil
	}
}

var alreadyClosed = func() chan struct{} {
	c := make(chan struct{})
	close(c)
	return c
}()

// readyAfter is Log.Ready, for a caller who holds the log's mu.
func (c *Consumer) readyAfter(seq format.Seq, logFailed bool) <-chan struct{} {
	if c.visible > max(seq, c.pos.Acked) || c.removed || logFailed {
		return alreadyClosed
	}
	if c.ready == nil {
		c.ready = make(chan struct{})
	}
	return c.ready
}

// isSelective reports whether the consumer wants only some of the files.
func (c *Consumer) isSelective() bool { return !c.Set.IsGlobal() || len(c.Policy.Exclude) > 0 }

// consumerSet is the registered consumers.
type consumerSet struct {
	all []*Consumer

	// These sum the consumers up for operations, which read them without the log's mu.
	wanted     atomic.Uint32 // the union of the masks of those that are not aborted
	rescanning atomic.Bool   // some consumer is
	selective  atomic.Bool   // some consumer is
}

func (s *consumerSet) add(c *Consumer) {
	s.all = append(s.all, c)
	s.summarise()
}

func (s *consumerSet) remove(c *Consumer) {
	s.all = slices.DeleteFunc(s.all, func(other *Consumer) bool { return other == c })
	c.removed = true
	c.wake()
	s.summarise()
}

// summarise must follow each change to who is registered, aborted or rescanning.
func (s *consumerSet) summarise() {
	var wanted format.Mask
	var rescanning, selective bool
	for _, c := range s.all {
		if !c.pos.Aborted {
			wanted |= c.Policy.Mask
		}
		rescanning = rescanning || c.pos.Rescanning
		selective = selective || c.isSelective()
	}
	s.wanted.Store(uint32(wanted))
	s.rescanning.Store(rescanning)
	s.selective.Store(selective)
}

func (s *consumerSet) positions() map[ConsumerID]Position {
	positions := make(map[ConsumerID]Position, len(s.all))
	for _, c := range s.all {
		positions[c.ID] = c.pos
	}
	return positions
}

// firstUnread returns the oldest log that an attached reader has yet to consume, or 0.
func (s *consumerSet) firstUnread() (first llog.LogID) {
	for _, c := range s.all {
		if !c.attached || c.pos.Pending() == 0 {
			continue
		}
		if id := c.pos.Cursor.Log(); first == 0 || id < first {
			first = id
		}
	}
	return first
}

// Wants reports whether any consumer has one of these bits in its mask. A rescan wants
// renames, which can move files past it.
func (l *Log) Wants(mask format.Mask) bool {
	return l.Wanted()&mask != 0 || (mask&format.MaskRename != 0 && l.consumers.rescanning.Load())
}

// Wanted returns the union of the consumers' masks.
func (l *Log) Wanted() format.Mask { return format.Mask(l.consumers.wanted.Load()) }

// Selective reports whether any consumer wants only some of the files.
func (l *Log) Selective() bool { return l.consumers.selective.Load() }

// Add registers a consumer for what happens from now on. It belongs inside Redefine.
func (l *Log) Add(c *Consumer) error {
	lockorder.AssertHeldAlone[lockorder.Gate]()
	l.mu.Lock()
	l.consumers.add(c)
	l.mu.Unlock()
	return l.committer.checkpointOrHold()
}

// Remove forgets a consumer at once; its entries are cancelled in the background.
func (l *Log) Remove(c *Consumer) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.consumers.remove(c)
	l.rescans.announce()
	l.reclaimer.schedule.due.raise()
	l.reclaimer.schedule.hurry.raise()
}

// Position returns where a consumer stands.
func (l *Log) Position(c *Consumer) Position {
	l.mu.Lock()
	defer l.mu.Unlock()
	return c.pos
}

// Visible returns the number of the consumer's last committed entry.
func (l *Log) Visible(c *Consumer) format.Seq {
	l.mu.Lock()
	defer l.mu.Unlock()
	return c.visible
}

// SetAttached says whether someone waits for a consumer's entries, which then
// commit at once and may outnumber its abort size for a while.
func (l *Log) SetAttached(c *Consumer, attached bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	c.attached = attached
	if attached && c.visible != c.pos.Last {
		l.epochs.commits.hurry.raise()
	}
}

// Ready returns a channel that is closed once the consumer has a committed entry
// after seq that is not consumed, or never will.
func (l *Log) Ready(c *Consumer, seq format.Seq) <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	return c.readyAfter(seq, l.appender.failed.Load())
}

// Wake closes the channels that Ready has returned.
func (l *Log) Wake(c *Consumer) {
	l.mu.Lock()
	defer l.mu.Unlock()
	c.wake()
}

// Ack consumes every entry up to seq. next is an address that does not lie after the entry
// that follows, such as Reader.Passed returns. The nearer it is, the less a later reader has to pass.
func (l *Log) Ack(c *Consumer, seq format.Seq, next llog.Address) error {
	return l.writer.consume(c, seq, next, false)
}

// Expire is Ack for entries that nobody has read.
func (l *Log) Expire(c *Consumer, seq format.Seq, next llog.Address) error {
	return l.writer.consume(c, seq, next, true)
}

// consume records an acknowledgement, and moves the consumer's position.
func (w *writer) consume(c *Consumer, seq format.Seq, next llog.Address, expired bool) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if seq <= c.pos.Acked || c.removed {
		return nil
	}
	if seq > c.visible {
		return format.Errorf(syscall.EINVAL, "%s has no entry %d to acknowledge", format.Quote(c.Name), seq)
	}
	a := ack{id: c.ID, acked: seq, cursor: next, expired: c.pos.Expired}
	if expired {
		a.expired += uint64(seq - c.pos.Acked)
	}
	if _, err := w.appender.appendOne(recAck, a.append); err != nil {
		return err
	}
	c.pos.acknowledge(a)
	w.reclaiming.due.raise()
	return nil
}

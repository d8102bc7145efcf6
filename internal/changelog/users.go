package changelog

// Lustre's changelog has one index for all of its users. Here each user is a
// consumer with numbers of its own, and they stay equal because the users get every
// entry together or not at all. That includes gaps, rescans and aborts.

import (
	"slices"

	"github.com/llfeed/llfeed/format"
)

// IsUser reports whether the consumer is a changelog user.
func (c *Consumer) IsUser() bool { return c.Records != 0 }

func isForUser(t target) bool { return t.consumer.IsUser() }

// shareAmongUsers turns the users among an entry's targets into all users or none.
func (l *Log) shareAmongUsers(targets []target, e *format.Entry) []target {
	i := slices.IndexFunc(targets, isForUser)
	if i < 0 {
		return targets
	}
	// A gap for all consumers comes once for each user, and the first is enough.
	first := targets[i].consumer
	repeated := e.Event == format.EventGap && first.touched && first.pos.Gaps != first.saved.pos.Gaps
	var union format.RecordMask
	for _, c := range l.consumers {
		union |= c.Records
	}
	if targets = slices.DeleteFunc(targets, isForUser); repeated || !union.Selects(e) {
		return targets
	}
	for _, c := range l.consumers {
		if !c.IsUser() {
			continue
		}
		if targets = append(targets, target{consumer: c, id: c.ID}); c.ready != nil { // A follower waits.
			l.epochs.hurry.raise()
		}
	}
	return targets
}

// slowestUser returns the user who has cleared least, and so has every record that
// is left. It needs mu, and returns nil if there are no users.
func (l *Log) slowestUser() (slowest *Consumer) {
	for _, c := range l.consumers {
		if c.IsUser() && (slowest == nil || c.pos.Acked < slowest.pos.Acked) {
			slowest = c
		}
	}
	return slowest
}

// AddUser is Add for a changelog user. It starts where the other users stand or, if
// there are none, after index.
func (l *Log) AddUser(c *Consumer, index format.Seq) error {
	l.mu.Lock()
	var peer Position
	if other := l.slowestUser(); other != nil {
		peer, index = other.pos, other.pos.Last
	}
	c.pos = Position{
		Last: index, Acked: index, Cursor: l.epochs.end,
		Aborted: peer.Aborted, Rescanning: peer.Rescanning, Unseen: peer.Unseen,
	}
	l.consumers = append(l.consumers, c)
	l.updateWanted()
	if peer.Rescanning { // The users that the running scan serves may leave before it ends.
		l.scans.due.raise()
	}
	l.mu.Unlock()
	_, err := l.checkpoint()
	return err
}

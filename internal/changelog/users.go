package changelog

// Lustre's changelog has one index for all of its users. Here each user is a
// consumer with numbers of its own, and they stay equal because the users get every
// entry together or not at all. That includes gaps, rescans and aborts.

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/lockorder"
)

// IsUser reports whether the consumer is a changelog user.
func (c *Consumer) IsUser() bool { return c.Records != 0 }

func isForUser(t target) bool { return t.consumer.IsUser() }

// shareAmongUsers turns the users among an entry's targets into all users or none. It also
// reports whether someone is waiting for the records of a user that gets the entry.
func (s *consumerSet) shareAmongUsers(targets []target, e *format.Entry) (_ []target, followerWaits bool) {
	i := slices.IndexFunc(targets, isForUser)
	if i < 0 {
		return targets, false
	}
	// A gap for all consumers comes once for each user, and the first is enough.
	first := targets[i].consumer
	repeated := e.Event == format.EventGap && first.inBatch && first.pos.Gaps != first.saved.pos.Gaps
	var union format.RecordMask
	for _, c := range s.all {
		union |= c.Records
	}
	targets = slices.DeleteFunc(targets, isForUser)
	if repeated || !union.Selects(e) {
		return targets, false
	}
	for _, c := range s.all {
		if c.IsUser() {
			targets = append(targets, target{consumer: c, id: c.ID})
			followerWaits = followerWaits || c.ready != nil
		}
	}
	return targets, followerWaits
}

// slowestUser returns the user who has cleared least, and so has every record that
// is left. It returns nil if there are no users.
func (s *consumerSet) slowestUser() (slowest *Consumer) {
	for _, c := range s.all {
		if c.IsUser() && (slowest == nil || c.pos.Acked < slowest.pos.Acked) {
			slowest = c
		}
	}
	return slowest
}

// AddUser is Add for a changelog user. It starts where the other users stand or, if
// there are none, after index.
func (l *Log) AddUser(c *Consumer, index format.Seq) error {
	lockorder.AssertHeldAlone[lockorder.Gate]()
	l.mu.Lock()
	var peer Position
	if other := l.consumers.slowestUser(); other != nil {
		peer = other.pos
		index = peer.Last
	}
	c.pos = Position{
		Last: index, Acked: index, Cursor: l.appender.end,
		Aborted: peer.Aborted, Rescanning: peer.Rescanning, Unseen: peer.Unseen,
	}
	l.consumers.add(c)
	if peer.Rescanning { // The users that the running scan serves may leave before it ends.
		l.rescans.due.raise()
	}
	l.mu.Unlock()
	return l.Checkpoint()
}

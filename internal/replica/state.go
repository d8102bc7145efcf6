package replica

import (
	"time"

	"github.com/llfeed/llfeed/internal/replica/permit"
	"github.com/llfeed/llfeed/internal/replica/transport"
)

// linkState is what a link's goroutines share, and wait for changes to. A monitor holds it.
type linkState struct {
	record  record
	permits permits
	conn    connState
	tickets tickets
}

// permits has the state machine of a link's permit. A link uses the one for its side, whose
// Record is also in the link's record.
type permits struct {
	master permit.Master
	holder permit.Holder
}

func restartPermits(r record, now permit.Now) permits {
	if r.ToMaster {
		return permits{holder: permit.RestartHolder(r.Permit, now)}
	}
	return permits{master: permit.RestartMaster(r.Permit, now)}
}

func (p *permits) record(toMaster bool) permit.Record {
	if toMaster {
		return p.holder.Record
	}
	return p.master.Record
}

// connState describes a link's connection, and how the earlier ones have ended.
type connState struct {
	current *transport.Conn // nil while there is none
	client  *masterClient   // on a replica, for the calls beside current
	// newest is, on a master, the last connection to have said hello. It may still wait for
	// current to end.
	newest *transport.Conn
	// sending says that it is this side's turn to send batches on current.
	sending bool
	// slowUntil is until when a master that has not answered in time is left alone.
	slowUntil time.Time

	problem  error     // why the last connection ended, until that is overcome
	failures uint64    // how many connections have ended
	failedAt time.Time // when the last did
}

// slow reports whether the master is being left alone.
func (c *connState) slow() bool { return time.Now().Before(c.slowUntil) }

// stuck reports whether the last connection has ended for a reason that connecting again will
// not cure by itself.
func (c *connState) stuck() bool { return c.problem != nil && !transport.IsLost(c.problem) }

// ticket numbers the requests for a batch at once. A batch serves all that came before it began.
type ticket uint64

// tickets are the requests of both sides. Either side can ask, whichever sends the batches.
type tickets struct {
	asked  ticket // the last of this side's
	served ticket // the last of those that a batch has served
	// mappings is the last of those that also wants shared mappings written out.
	mappings ticket
	// forwarded is the last of those that the other side was told of, since it became the sender.
	forwarded ticket

	// These are the other side's asked and mappings, as far as it has told them on this connection.
	peerAsked, peerMappings ticket
}

// ask returns a new ticket.
func (t *tickets) ask(mappings bool) ticket {
	t.asked++
	if mappings {
		t.mappings = t.asked
	}
	return t.asked
}

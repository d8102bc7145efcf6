package replica

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

const (
	// Changes are sent after a quiet time, which grows with their number: a hitch in a long
	// job must not set batches off that compete with it.
	leastLull     = 10 * time.Millisecond
	lullPerChange = time.Millisecond
	maxLull       = time.Second
	// A sender rests as long as its last batch took, up to maxRest.
	maxRest = 250 * time.Millisecond
)

// leader is the side that has the floor.
type leader struct {
	*conn
	from    undo.Position // what the other side has; zero if that is in doubt
	outline *outline

	seen         uint64 // undo's count of changes, at the last batch
	hurried      ticket // the last of the other side's that was served
	began, ended time.Time
	since        time.Time // when the oldest change that is unsent may have been made
	flushed      time.Time // shared mappings
}

// order is a request that only the master's leader can carry out.
type order struct {
	ctx     context.Context
	what    rpc.AskRequest_What
	lease   time.Duration
	verdict *rpc.Verdict
	done    chan error
}

// lead takes the floor. expect is where the other side says that it stands, which counts
// only if it is a place to which a batch was sent.
func (c *conn) lead(expect *rpc.Position) (*leader, error) {
	c.setFloor(true)
	sent, confirmed := c.cfg.Undo.Cursors(c.id)
	l := &leader{conn: c, flushed: time.Now()}
	switch at := positionOf(expect); {
	case expect == nil:
	case at == confirmed:
		l.from = at
	case at == sent: // Its confirmation was lost.
		return l, l.confirm(at)
	}
	return l, nil
}

func (l *leader) confirm(at undo.Position) error {
	defer l.backlog.reset()
	l.from = at
	return l.cfg.Undo.Confirm(l.id, at)
}

// await returns when a batch is due, when there is an order, or when interrupted, which
// runs with the link's mu held, says so.
func (l *leader) await(interrupted func() bool) (*order, error) {
	for {
		var now bool
		count, changed := l.cfg.Undo.Changed()
		news := l.look(func() { now = l.asked > l.served || l.hurry > l.hurried || interrupted() })
		if now || l.began.IsZero() {
			return nil, nil
		}
		var timer <-chan time.Time
		var opened <-chan struct{}
		if count != l.seen {
			wait := l.dueIn(count - l.seen)
			if wait <= 0 {
				return nil, nil
			}
			timer, changed = time.After(wait), nil
		} else if l.terms.MaxLag < defaultMaxLag { // The kernel would hold mapped writes back for longer.
			timer, opened = l.tendMappings()
		}
		select {
		case o := <-l.orders:
			return o, nil
		case <-l.inbox:
			return nil, violation("a message is out of order")
		case <-l.ctx.Done():
			return nil, l.cause()
		case <-news:
		case <-changed:
		case <-opened:
		case <-timer:
		}
	}
}

// dueIn leaves half of the allowed lag for the batch itself.
func (l *leader) dueIn(changes uint64) time.Duration {
	if l.since.IsZero() {
		l.since = time.Now()
	}
	lull := min(leastLull+time.Duration(changes)*lullPerChange, maxLull)
	late := l.terms.MaxLag/2 - time.Since(l.since)
	rest := min(l.ended.Sub(l.began), maxRest) - time.Since(l.ended)
	return max(min(max(lull-l.cfg.Undo.Quiet(), rest), late), l.terms.Interval-time.Since(l.began))
}

func (l *leader) tendMappings() (due <-chan time.Time, opened <-chan struct{}) {
	open, opened := l.mount.IOEpochs(false)
	if len(open) == 0 {
		return nil, opened
	}
	if time.Since(l.flushed) >= l.terms.MaxLag/2 {
		l.flushMappings()
	}
	return time.After(l.terms.MaxLag/2 - time.Since(l.flushed)), nil
}

func (l *leader) flushMappings() {
	l.mount.WriteMappings()
	l.flushed = time.Now()
	_ = l.mount.Flush() // Closes that are queued get into the batch, and status tells of a full log.
}

// errConflict says that the master will not take a holder's work.
type errConflict struct{ why string }

func (e errConflict) Error() string { return e.why }

// batch brings the other side to the present. then, if not nil, runs at the same boundary.
func (l *leader) batch(then func(*scope) error) error {
	var mine, theirs ticket
	var flush bool
	l.look(func() { mine, theirs, flush = l.asked, l.hurry, l.mappings > l.served || l.flush > l.hurried })
	if flush || (l.terms.MaxLag < defaultMaxLag && time.Since(l.flushed) >= l.terms.MaxLag/2) {
		l.flushMappings()
	}
	l.began = time.Now()
	return l.atBoundary(func(s *scope, changes *undo.Changes) error {
		begin := &rpc.PeerMessage_Begin{From: positionMessage(l.from), To: positionMessage(s.end()), Hurry: uint64(theirs)}
		if _, err := l.exchange(s, changes, begin); err != nil {
			return err
		}
		l.hurried, l.ended, l.since = theirs, time.Now(), time.Time{}
		if count, _ := l.cfg.Undo.Changed(); count != l.seen {
			l.since = l.began
		}
		l.batchDone(mine)
		if err := l.dropPairs(changes); err != nil || then == nil {
			return err
		}
		return then(s)
	})
}

func (s *scope) end() undo.Position {
	at := s.view.At
	at.Shape = s.shape
	return at
}

// exchange sends a batch, and notes that it has been committed.
func (l *leader) exchange(s *scope, changes *undo.Changes, begin *rpc.PeerMessage_Begin) (*rpc.Verdict, error) {
	outcome, err := l.sendBatch(s, changes, begin)
	switch {
	case err != nil:
		return nil, err
	case l.toMaster && outcome.GetConflict() != "":
		return nil, errConflict{printable(outcome.GetConflict())}
	case positionOf(outcome.GetCommitted()) != s.end():
		return nil, violation("it confirms a batch that was not sent")
	}
	return outcome.GetVerdict(), l.confirm(s.end())
}

// atBoundary ends the epoch, and calls use with the fileset as it then is.
func (l *leader) atBoundary(use func(*scope, *undo.Changes) error) error {
	var set *fileset.Set
	view, err := l.cfg.Undo.OpenView(l.id, func() {
		set = l.set.Frozen()
		l.seen, _ = l.cfg.Undo.Changed()
		l.mount.IOEpochs(true)
	})
	if err != nil {
		return err
	}
	defer view.Close()
	changes := l.cfg.Undo.ChangesSince(l.id, l.from)
	if err := changes.ReadTo(view.At.Cookie); err != nil {
		return err
	}
	if l.toMaster {
		l.outline = &outline{set: set, scaffolds: l.scaffolds(), strangers: map[format.FID]bool{}, shape: 1}
	} else if same, err := l.outline.outlasts(set, changes, view); err != nil {
		return err
	} else if !same {
		if l.outline, err = drawOutline(l.ctx, view, l.cfg.Tree.Root, set); err != nil {
			return err
		}
	}
	s := newScope(view, l.cfg.Tree.Root, l.outline)
	s.lean = l.toMaster
	if err = use(s, changes); errors.Is(err, context.Canceled) {
		return l.cause()
	}
	return err
}

// dropPairs forgets the other side's files that were deleted here.
func (l *leader) dropPairs(changes *undo.Changes) error {
	if l.ids.pairs == nil {
		return nil
	}
	var gone []format.FID
	for fid := range changes.Files {
		if l.ids.pairs.Theirs(l.ids.peer, fid).IsZero() {
			continue
		}
		if f, err := l.cfg.Tree.Stat(fid); tree.IsGone(err) || (err == nil && f.Nlink == 0) {
			gone = append(gone, fid)
		}
	}
	return l.ids.pairs.Update(l.ids.peer, nil, gone)
}

// verify compares every file, at a boundary to which the replica has just been brought.
func (l *leader) verify(o *order) error {
	purpose := rpc.PeerMessage_Begin_VERIFY
	if o.what == rpc.AskRequest_REPAIR {
		purpose = rpc.PeerMessage_Begin_REPAIR
	}
	return l.batch(func(s *scope) (err error) {
		begin := &rpc.PeerMessage_Begin{To: positionMessage(s.end()), Purpose: purpose}
		o.verdict, err = l.exchange(s, l.cfg.Undo.ChangesSince(l.id, undo.Position{}), begin)
		return err
	})
}

// give has the master's leader carry an order out, once it has the floor.
func (l *link) give(o *order) error {
	c, err := l.reach(o.ctx)
	if err != nil {
		return err
	}
	var lent bool
	if l.look(func() { lent = l.record.Permit.lent() && !l.lease.recalled }); lent {
		return format.Errorf(syscall.EBUSY, "replica %s holds the permit", format.Quote(l.name))
	}
	o.done = make(chan error, 1)
	for orders := l.orders; ; orders = nil {
		select {
		case orders <- o:
		case err := <-o.done:
			return err
		case <-c.ctx.Done():
			return c.cause()
		case <-o.ctx.Done():
			return format.Errorf(syscall.ECANCELED, "the call was cut off")
		}
	}
}

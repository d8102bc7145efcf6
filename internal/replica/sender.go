package replica

import (
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/replica/cursor"
	"github.com/llfeed/llfeed/internal/replica/selection"
	"github.com/llfeed/llfeed/internal/replica/send"
	"github.com/llfeed/llfeed/internal/replica/transport"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// sender is one turn at sending batches on a connection. It decides when each goes, commits it,
// and moves the link's cursors. Package send does the transfer.
type sender struct {
	link    *link
	conn    *transport.Conn
	client  *masterClient // on a holder, for the deadlines of its commits
	tree    *tree.Tree
	cursors *cursor.Table
	mount   capture.SharedFiles

	viewer viewer
	pacer  pacer
	// from is what the other side has. It is zero if that is in doubt.
	from journal.Position
	// peerServed is the last of the other side's tickets that a batch of this turn has served.
	peerServed ticket
}

// conflictError says that the master will not take a holder's work.
type conflictError struct{ why string }

func (e conflictError) Error() string { return e.why }

// beginTurn starts from expect, where the other side says that it stands. That counts only if
// it is a place to which a batch was sent.
func (s *sender) beginTurn(expect *rpc.Position) error {
	s.link.setSending(true)
	s.pacer.flushed = time.Now()
	if expect == nil {
		return nil
	}
	follower := s.cursors.Follower(s.link.id)
	switch wire.PositionOf(expect) {
	case follower.Confirmed:
		s.from = follower.Confirmed
	case follower.Sent: // Its confirmation was lost.
		return s.confirm(follower.Sent)
	}
	return nil
}

// confirm notes that the other side has committed all up to a position.
func (s *sender) confirm(at journal.Position) error {
	defer s.link.backlog.reset()
	s.from = at
	return s.cursors.Confirm(s.link.id, at)
}

// awaitWork returns an order, or nil when a batch is due. A holder has no orders.
func (s *sender) awaitWork(orders <-chan *order) (*order, error) {
	for {
		count, filesChanged := s.cursors.Activity().Changed()
		state, stateChanged := s.link.state.watch()
		if s.dueAtOnce(state) {
			return nil, nil
		}
		var timer <-chan time.Time
		var writersChanged <-chan struct{}
		if unsent := count - s.viewer.changeCount; unsent > 0 {
			wait := s.pacer.dueIn(time.Now(), unsent, s.cursors.Activity().Quiet())
			if wait <= 0 {
				return nil, nil
			}
			timer = time.After(wait)
			filesChanged = nil // More changes can only put the batch off.
		} else if s.pacer.flushesMappings() {
			timer, writersChanged = s.flushMappingsIfDue()
		}
		select {
		case o := <-orders:
			return o, nil
		case <-s.conn.Inbox():
			return nil, wire.ErrOutOfOrder
		case <-s.conn.Context().Done():
			return nil, s.conn.Cause()
		case <-stateChanged:
		case <-filesChanged:
		case <-writersChanged:
		case <-timer:
		}
	}
}

// dueAtOnce reports whether the next batch is a turn's first or last, or someone waits for it.
func (s *sender) dueAtOnce(state linkState) bool {
	t := state.tickets
	awaited := t.asked > t.served || t.peerAsked > s.peerServed
	return awaited || s.pacer.began.IsZero() || state.permits.holder.MustReturn()
}

// flushMappingsIfDue returns when to call it again: after a time while files are open for
// writing, or else once one is.
func (s *sender) flushMappingsIfDue() (timer <-chan time.Time, writersChanged <-chan struct{}) {
	open, writersChanged := s.mount.IOEpochs(false)
	if len(open) == 0 {
		return nil, writersChanged
	}
	if s.pacer.flushDueIn(time.Now()) <= 0 {
		s.flushMappings()
	}
	return time.After(s.pacer.flushDueIn(time.Now())), nil
}

// flushMappings gets what the kernel holds back into the next batch: mapped writes, and queued closes.
func (s *sender) flushMappings() {
	s.mount.WriteMappings()
	s.pacer.flushed = time.Now()
	_ = s.mount.Flush() // Status tells of a full log.
}

// sendBatch brings the other side to the present.
func (s *sender) sendBatch() error {
	return s.sendBatchThen(func(*selection.Scope) error { return nil })
}

// compare brings the replica to the present, and compares every file at that same boundary.
func (s *sender) compare(repair bool) (verdict *rpc.Verdict, _ error) {
	purpose := rpc.PeerMessage_Begin_VERIFY
	if repair {
		purpose = rpc.PeerMessage_Begin_REPAIR
	}
	err := s.sendBatchThen(func(scope *selection.Scope) (err error) {
		begin := &rpc.PeerMessage_Begin{To: wire.PositionMessage(scope.End()), Purpose: purpose}
		verdict, err = s.exchange(scope, s.cursors.ChangesSince(s.link.id, journal.Position{}).Changes, begin)
		return err
	})
	return verdict, err
}

// sendBatchThen is sendBatch, and calls then while the batch's boundary can still be seen.
func (s *sender) sendBatchThen(then func(*selection.Scope) error) error {
	t := s.link.state.get().tickets
	flushWanted := t.mappings > t.served || t.peerMappings > s.peerServed
	flushDue := s.pacer.flushesMappings() && s.pacer.flushDueIn(time.Now()) <= 0
	if flushWanted || flushDue {
		s.flushMappings()
	}
	s.pacer.began = time.Now()
	return s.viewer.atBoundary(s.conn, s.from, func(scope *selection.Scope, changes *snapshot.Changes) error {
		begin := &rpc.PeerMessage_Begin{
			From:  wire.PositionMessage(s.from),
			To:    wire.PositionMessage(scope.End()),
			Hurry: uint64(t.peerAsked),
		}
		if _, err := s.exchange(scope, changes, begin); err != nil {
			return err
		}
		count, _ := s.cursors.Activity().Changed()
		s.pacer.batchEnded(time.Now(), count != s.viewer.changeCount)
		s.peerServed = t.peerAsked
		s.link.batchDone(t.asked)
		if err := s.forgetDeleted(changes); err != nil {
			return err
		}
		return then(scope)
	})
}

// exchange transfers a batch, has the other side commit it, and notes that it has.
func (s *sender) exchange(
	scope *selection.Scope, changes *snapshot.Changes, begin *rpc.PeerMessage_Begin,
) (*rpc.Verdict, error) {
	l := s.link
	defer l.progress.Reset()
	cfg := send.Config{
		Stream:   s.conn,
		IDs:      l.ids,
		Progress: &l.progress,
		Hints:    &s.tree.Hints,
		Scope:    scope,
		Changes:  changes,
	}
	if err := send.Batch(s.conn.Context(), cfg, begin); err != nil {
		return nil, err
	}
	end := scope.End()
	if begin.GetPurpose() != rpc.PeerMessage_Begin_VERIFY {
		// The end is stored first, so that it is recognised if the confirmation is lost.
		if err := s.cursors.Sending(l.id, end); err != nil {
			return nil, err
		}
	}
	outcome, err := s.commit()
	if err != nil {
		return nil, err
	}
	if l.toMaster && outcome.GetConflict() != "" {
		return nil, conflictError{why: wire.Printable(outcome.GetConflict())}
	}
	if wire.PositionOf(outcome.GetCommitted()) != end {
		return nil, wire.Violation("it confirms a batch that was not sent")
	}
	return outcome.GetVerdict(), s.confirm(end)
}

func (s *sender) commit() (*rpc.PeerMessage_Outcome, error) {
	commit := &rpc.PeerMessage_Commit{}
	if s.client != nil {
		commit.Deadline = s.client.deadline()
	}
	if err := s.conn.Send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Commit_{Commit: commit}}); err != nil {
		return nil, err
	}
	return wire.Expect(s.conn, (*rpc.PeerMessage).GetOutcome)
}

// forgetDeleted drops the ids of the other side's files that a batch has told it are deleted.
func (s *sender) forgetDeleted(changes *snapshot.Changes) error {
	ids := s.link.ids
	if ids.Pairs == nil {
		return nil
	}
	var deleted []format.FID
	for fid := range changes.Files {
		if !ids.FromPeer(fid) {
			continue
		}
		f, err := s.tree.Stat(fid)
		if tree.IsGone(err) || (err == nil && f.Nlink == 0) {
			deleted = append(deleted, fid)
		}
	}
	return ids.Forget(deleted)
}

package replica

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/replica/cursor"
	"github.com/llfeed/llfeed/internal/replica/permit"
	"github.com/llfeed/llfeed/internal/replica/receive"
	"github.com/llfeed/llfeed/internal/replica/transport"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// receiver takes a link's batches. It decides whether each may be committed, applies it, and
// answers. Package receive does the transfer.
type receiver struct {
	link     *link
	tree     *tree.Tree
	cursors  *cursor.Table
	journal  *journal.Journal
	mount    capture.SharedFiles
	clock    Clock
	defining Locker
	guard    *guard
	repairer *repairer
	notify   func(string)
}

// incoming is one batch while it is received.
type incoming struct {
	conn  *transport.Conn
	begin *rpc.PeerMessage_Begin
	batch *receive.Batch

	verdict *rpc.Verdict // of a comparison
	deleted []format.FID // the files that applying it has deleted
}

// receiveBatches is one turn at receiving on a connection. It returns the first message that
// begins no batch.
func (r *receiver) receiveBatches(conn *transport.Conn) (*rpc.PeerMessage, error) {
	r.link.setSending(false)
	for {
		m, err := conn.Next()
		if err != nil || m.GetBegin() == nil {
			return m, err
		}
		if err := r.receiveBatch(conn, m.GetBegin()); err != nil {
			return nil, err
		}
	}
}

func (r *receiver) receiveBatch(conn *transport.Conn, begin *rpc.PeerMessage_Begin) error {
	l := r.link
	l.progress.Start(begin)
	defer l.progress.Reset()
	if err := r.checkBegin(begin); err != nil {
		return err
	}
	in := &incoming{conn: conn, begin: begin, batch: receive.New(r.transferConfig(conn), begin)}
	outcome, err := r.transferAndCommit(in)
	in.batch.Close()
	if err == nil {
		err = conn.Send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Outcome_{Outcome: outcome}})
	}
	// What was staged is kept for the next try, unless it is what fills the disk.
	stageIsUseless := err == nil || llog.IsFull(err)
	if stageIsUseless && !in.batch.Empty() {
		err = errors.Join(err, r.cursors.DiscardStage(l.id))
	}
	if err != nil {
		return err
	}
	return l.ids.Forget(in.deleted)
}

func (r *receiver) transferConfig(conn *transport.Conn) receive.Config {
	l := r.link
	return receive.Config{
		Stream:    conn,
		IDs:       l.ids,
		Progress:  &l.progress,
		Tree:      r.tree,
		Set:       l.members.set,
		InSet:     func(fid format.FID) bool { return l.members.has(fid, tree.AllNames) },
		Contested: func() bool { return r.contestedSince() != 0 },
		OpenStage: func() (*restore.Stage, error) { return r.cursors.OpenStage(l.id) },
	}
}

// contestedSince returns from when this master's own changes can conflict with the holder's, or 0.
func (r *receiver) contestedSince() format.Time { return r.link.state.record().Permit.ContestedSince() }

// checkBegin takes a batch only from where the last one ended, so that none is applied twice.
func (r *receiver) checkBegin(begin *rpc.PeerMessage_Begin) error {
	fromHolder := !r.link.toMaster
	if begin.GetTo().GetEpoch() == 0 || begin.GetTo().GetShape() == 0 {
		return wire.Violation("a batch ends at no boundary")
	}
	if fromHolder && begin.GetPurpose() != rpc.PeerMessage_Begin_APPLY {
		return wire.Violation("only a master may ask for a comparison")
	}
	if begin.GetFrom() == nil { // It compares every file.
		return nil
	}
	receipt := r.cursors.Receipt(r.link.id)
	firstSinceGrant := fromHolder && receipt.Expect == journal.Position{}
	follows := firstSinceGrant || wire.PositionOf(begin.GetFrom()) == receipt.Expect
	if receipt.Doubt || !follows {
		return wire.Violation("a batch does not begin where the last one ended")
	}
	return nil
}

// transferAndCommit returns the answer to a batch. A conflict is such an answer, and no error.
func (r *receiver) transferAndCommit(in *incoming) (*rpc.PeerMessage_Outcome, error) {
	l := r.link
	if err := in.batch.Transfer(in.conn.Context()); err != nil {
		return nil, err
	}
	if err := r.awaitCommit(in.conn); err != nil {
		return nil, err
	}
	if conflict := in.batch.Conflict(); conflict != nil {
		return r.refuse(conflict), nil
	}
	err := r.commit(in)
	if r.isConflict(err, in.begin) {
		return r.refuse(err), nil
	}
	if errors.Is(err, restore.ErrMisfit) {
		return nil, errors.Join(err, doubtTree(r.cursors, l.id))
	}
	if err != nil {
		return nil, err
	}
	l.sizes.arrived(format.Time(in.begin.GetTo().GetTime()))
	l.batchDone(ticket(in.begin.GetHurry()))
	return &rpc.PeerMessage_Outcome{Committed: in.begin.GetTo(), Verdict: in.verdict}, nil
}

// awaitCommit waits for the sender's word. A master refuses one that comes late.
func (r *receiver) awaitCommit(conn *transport.Conn) error {
	commit, err := wire.Expect(conn, (*rpc.PeerMessage).GetCommit)
	if err != nil || r.link.toMaster {
		return err
	}
	return permit.CheckDeadline(time.Duration(commit.GetDeadline()), r.clock())
}

// isConflict reports whether a commit's error means that the holder must set its work aside.
//
// A batch that does not fit the tree is usually cured by one that compares every file. If it did
// that already, or the master has changes of its own, it would block the holder for ever.
func (r *receiver) isConflict(err error, begin *rpc.PeerMessage_Begin) bool {
	if errors.Is(err, restore.ErrConflict) {
		return true
	}
	if r.link.toMaster || !errors.Is(err, restore.ErrMisfit) {
		return false
	}
	return begin.GetFrom() == nil || r.contestedSince() != 0
}

func (r *receiver) refuse(conflict error) *rpc.PeerMessage_Outcome {
	r.notify(fmt.Sprintf("replica %s must set its work aside: %v", format.Quote(r.link.name), conflict))
	return &rpc.PeerMessage_Outcome{Conflict: strings.ToValidUTF8(conflict.Error(), "?")}
}

package replica

import (
	"errors"
	"fmt"
	"strings"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

const (
	maxDifferences = 1000
	// nestFrom is how many new files make it worth holding changes to feeds off.
	nestFrom = 1000
)

// commit waits for the word, and applies the batch. It also returns the files that this
// has deleted.
func (in *incoming) commit() (*rpc.PeerMessage_Outcome, []format.FID, error) {
	word, err := expect(in.conn, (*rpc.PeerMessage).GetCommit)
	if err == nil && !in.toMaster {
		err = in.checkDeadline(word.GetDeadline())
	}
	if err != nil {
		return nil, nil, err
	}
	outcome := &rpc.PeerMessage_Outcome{Committed: in.begin.GetTo()}
	var gone []format.FID
	if in.conflict == nil {
		gone, err = in.settle(outcome)
	}
	misfit := errors.Is(err, undo.ErrMisfit)
	// A holder's batch that a comparison of everything cannot mend would block it for ever.
	if errors.Is(err, undo.ErrConflict) || (misfit && !in.toMaster && (in.begin.GetFrom() == nil || in.stored().Permit.contested() != 0)) {
		in.conflict = err
	}
	switch {
	case in.conflict != nil:
		in.cfg.Store.Notify(fmt.Sprintf("replica %s must set its work aside: %v", format.Quote(in.name), in.conflict))
		return &rpc.PeerMessage_Outcome{Conflict: strings.ToValidUTF8(in.conflict.Error(), "?")}, nil, nil
	case misfit:
		return nil, nil, errors.Join(err, in.doubt())
	case err != nil:
		return nil, nil, err
	}
	in.sizes.arrived(format.Time(in.begin.GetTo().GetTime()))
	in.batchDone(ticket(in.begin.GetHurry()))
	return outcome, gone, nil
}

// doubt makes the next batch compare every file.
func (l *link) doubt() error {
	return l.cfg.Undo.SetReceipt(l.id, func(r *undo.Receipt) { r.Doubt = true })
}

func (in *incoming) settle(outcome *rpc.PeerMessage_Outcome) (gone []format.FID, err error) {
	if in.stage == nil {
		return nil, in.cfg.Undo.SetReceipt(in.id, func(r *undo.Receipt) { r.Expect, r.Doubt = positionOf(in.begin.GetTo()), false })
	}
	purpose := in.begin.GetPurpose()
	if purpose != rpc.PeerMessage_Begin_APPLY {
		if outcome.Verdict, err = in.compare(); err != nil || purpose == rpc.PeerMessage_Begin_VERIFY {
			return nil, err
		}
	}
	b, err := in.batch()
	if err == nil {
		err = errors.Join(in.ids.pairs.Update(in.ids.peer, in.added, nil), in.flusher.wait())
	}
	// Waiting for the lock could deadlock with the removal of this link.
	if u := in.cfg.Undo; err == nil && len(in.added) >= nestFrom && u.Unobserved() && in.cfg.Defining.TryLock() {
		defer in.cfg.Defining.Unlock()
		if u.Unobserved() {
			err = in.stage.Nest(b)
		}
	}
	if err == nil && len(in.added) > 0 {
		err = in.cfg.Tree.Sync()
	}
	if err != nil {
		return nil, err
	}
	in.applying.Lock()
	defer in.applying.Unlock()
	err = in.mount.BehindCurtain(func(mount undo.Mount) error {
		if err := firstOr(in.ctx.Err(), func() error { return in.mayReintegrate(b) }); err != nil {
			return err
		}
		return in.stage.Apply(b, deletions{mount, &gone})
	})
	if in.cfg.Undo.Torn() {
		select {
		case in.torn <- struct{}{}:
		default:
		}
	}
	return gone, err
}

// mayReintegrate runs while no user can change the tree.
func (in *incoming) mayReintegrate(b *undo.Batch) error {
	if b.Since = in.stored().Permit.contested(); b.Since == 0 {
		return nil
	}
	if len(in.set.Pruned()) > 0 {
		return fmt.Errorf("fileset %s %w", format.Quote(in.set.Name), undo.ErrConflict)
	}
	for fid, file := range b.Files { // A page that is written back later would undo the holder's change.
		if file.Own && in.mount.MayBeMapped(fid) {
			return fmt.Errorf("%s is open, and perhaps %w", format.Quote(file.Link.Name), undo.ErrConflict)
		}
	}
	if err := in.checkNobodyHolds(); err != nil {
		return fmt.Errorf("the evicted holder's work must wait: %w", err)
	}
	return nil
}

// batch puts what has arrived into this side's terms.
func (in *incoming) batch() (*undo.Batch, error) {
	b := &undo.Batch{
		To: positionOf(in.begin.GetTo()), Names: make(map[tree.Link]undo.Target, len(in.names)),
		Files: make(map[format.FID]*undo.FileTarget, len(in.files)),
		Holds: func(fid format.FID, place tree.Place) bool { return in.set.Contains(fid, place.Above) },
	}
	local := func(id fileID) format.FID {
		if a := in.files[id]; a != nil {
			return a.local
		}
		return in.ids.local(id)
	}
	for _, a := range in.files {
		if a.wanted || (a.id == topID) != (a.local == in.cfg.Tree.Root) {
			return nil, violation("a file is not whole")
		}
		if a.Link, b.Files[a.local] = (tree.Link{Parent: local(a.link.dir), Name: a.link.name}), &a.FileTarget; a.listed {
			b.Listed = append(b.Listed, a.local)
		}
	}
	for link, n := range in.names {
		b.Names[tree.Link{Parent: local(link.dir), Name: link.name}] = undo.Target{FID: local(n.file), Was: local(n.was), Logged: n.logged, By: n.by}
	}
	return b, nil
}

func (in *incoming) compare() (*rpc.Verdict, error) {
	b, err := in.batch()
	if err != nil {
		return nil, err
	}
	list, err := in.stage.Differences(b)
	verdict := &rpc.Verdict{Epoch: in.begin.GetTo().GetEpoch(), Files: uint64(len(in.files)), Count: uint64(len(list))}
	size := 0
	for _, d := range list[:min(len(list), maxDifferences)] {
		if size += len(d.Path) + len(d.From); size < maxMessage/2 {
			verdict.Differences = append(verdict.Differences,
				&rpc.RollbackReply_Difference{Action: string(d.Action), Mode: d.Mode, Path: []byte(d.Path), From: []byte(d.From)})
		}
	}
	return verdict, err
}

// deletions collects the files that lose their last name.
type deletions struct {
	undo.Mount
	gone *[]format.FID
}

func (d deletions) Moved(f *tree.File, from, to tree.Link) {
	if to.Parent.IsZero() && (f.IsDir() || f.Nlink == 1) {
		*d.gone = append(*d.gone, f.FID)
	}
	d.Mount.Moved(f, from, to)
}

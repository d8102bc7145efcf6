package receive

import (
	"errors"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// The methods in this file follow Transfer, and are for a Batch that is not Empty.

// maxDifferences is how many differences a verdict lists.
const maxDifferences = 1000

// NewFiles returns how many files the batch has staged whole.
func (b *Batch) NewFiles() int { return len(b.stager.added) }

// Stage returns where the batch is staged, until Close.
func (b *Batch) Stage() *restore.Stage { return b.stager.stage }

// Prepare returns what to apply. It first stores the ids of the new files, so that no crash
// can leave one in the tree that the other side cannot name.
func (b *Batch) Prepare() (*restore.Batch, error) {
	target, err := b.target()
	if err != nil {
		return nil, err
	}
	if err := errors.Join(b.cfg.IDs.Remember(b.stager.added), b.stager.flusher.wait()); err != nil {
		return nil, err
	}
	return target, nil
}

// Compare returns how the tree differs from the batch.
func (b *Batch) Compare() (*rpc.Verdict, error) {
	target, err := b.target()
	if err != nil {
		return nil, err
	}
	differences, err := b.stager.stage.Differences(target)
	if err != nil {
		return nil, err
	}
	verdict := &rpc.Verdict{
		Epoch: b.begin.GetTo().GetEpoch(),
		Files: uint64(len(b.offer.files)),
		Count: uint64(len(differences)),
	}
	size := 0
	for _, d := range differences[:min(len(differences), maxDifferences)] {
		size += len(d.Path) + len(d.From)
		if size >= wire.MaxMessage/2 {
			break
		}
		verdict.Differences = append(verdict.Differences, &rpc.RollbackReply_Difference{
			Action: string(d.Action),
			Mode:   d.Mode,
			Path:   []byte(d.Path),
			From:   []byte(d.From),
		})
	}
	return verdict, nil
}

// target puts what has arrived into this side's FIDs.
func (b *Batch) target() (*restore.Batch, error) {
	set := b.cfg.Set
	target := &restore.Batch{
		To:    wire.PositionOf(b.begin.GetTo()),
		Names: make(map[tree.Link]restore.Target, len(b.offer.names)),
		Files: make(map[format.FID]*restore.FileTarget, len(b.offer.files)),
		Holds: func(fid format.FID, place tree.Place) bool { return set.Contains(fid, place.Above) },
	}
	for _, f := range b.offer.files {
		offeredAsTop := f.id == wire.TopID
		isTop := f.local == b.cfg.Tree.Root
		if f.wanted || offeredAsTop != isTop {
			return nil, wire.Violation("a file is not whole")
		}
		f.target.Link = b.localLink(f.link)
		target.Files[f.local] = &f.target
		if f.listed {
			target.Listed = append(target.Listed, f.local)
		}
	}
	for link, name := range b.offer.names {
		target.Names[b.localLink(link)] = restore.Target{
			FID:    b.local(name.file),
			Was:    b.local(name.was),
			Logged: name.logged,
			By:     name.by,
		}
	}
	return target, nil
}

func (b *Batch) local(id wire.FileID) format.FID {
	if f := b.offer.files[id]; f != nil {
		return f.local
	}
	return b.cfg.IDs.Local(id)
}

func (b *Batch) localLink(link offeredLink) tree.Link {
	return tree.Link{Parent: b.local(link.dir), Name: link.name}
}

// Package receive takes in one batch from the other side, and stages it outside the tree.
//
// A batch comes in rounds: an offer of files and names, this side's answer with what it wants
// of them, and that data. Package send is the other half. Nothing shows in the tree until the
// caller applies the batch, and what has been staged of new files outlasts a lost connection.
//
// The sender is not trusted. Each name and size is checked, and an id leads to a file here
// only if that file is in the link's fileset.
package receive

import (
	"context"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// Config says where a batch comes from, and where it goes.
type Config struct {
	Stream   wire.Stream
	IDs      *wire.IDs
	Progress *wire.Progress
	Tree     *tree.Tree
	// Set is the fileset that the batch may change.
	Set *fileset.Set
	// InSet reports whether any name of a file is in Set. It may scan the volume.
	InSet func(format.FID) bool
	// Contested reports whether this side is a master whose users may have changed Set
	// while the sender held the permit.
	Contested func() bool
	// OpenStage opens the link's stage. It is called when the first file is offered.
	OpenStage func() (*restore.Stage, error)
}

// Batch is a batch on its way in. It must be closed.
type Batch struct {
	cfg     Config
	begin   *rpc.PeerMessage_Begin
	offer   *offer
	matcher *matcher
	stager  *stager // nil until a file is offered
}

// New prepares for the batch that a message has begun.
func New(cfg Config, begin *rpc.PeerMessage_Begin) *Batch {
	offer := newOffer()
	return &Batch{cfg: cfg, begin: begin, offer: offer, matcher: newMatcher(cfg, offer)}
}

// Transfer runs the rounds, until this side wants nothing more.
func (b *Batch) Transfer(ctx context.Context) error {
	for {
		files, err := b.readOffer()
		if err != nil {
			return err
		}
		wanted, err := b.answerOffer(ctx, files)
		if err != nil || !wanted {
			return err
		}
		if err := b.readData(); err != nil {
			return err
		}
	}
}

// Empty reports whether the batch has no files, so that nothing was staged and there is
// nothing to compare or apply.
func (b *Batch) Empty() bool { return b.stager == nil }

// Conflict returns why a master cannot take the batch, as far as the offers show that, or nil.
func (b *Batch) Conflict() error { return b.matcher.conflict }

// Close releases the batch's files and its stage. What is staged stays on the disk.
func (b *Batch) Close() {
	if b.stager != nil {
		b.stager.close()
	}
}

// readOffer reads one round's offer, and returns its files.
func (b *Batch) readOffer() ([]*offeredFile, error) {
	for {
		message, err := wire.Expect(b.cfg.Stream, (*rpc.PeerMessage).GetOffer)
		if err != nil {
			return nil, err
		}
		if err := b.offer.add(message); err != nil {
			return nil, err
		}
		if message.GetLast() {
			return b.offer.endRound(), nil
		}
	}
}

// answerOffer looks for each file here, and asks for what is lacking. It reports whether anything is.
func (b *Batch) answerOffer(ctx context.Context, files []*offeredFile) (wanted bool, _ error) {
	if b.stager == nil && len(files) > 0 {
		stage, err := b.cfg.OpenStage()
		if err != nil {
			return false, err
		}
		b.stager = newStager(b.cfg, stage, b.matcher.pathOf)
	}
	matches := make([]*tree.File, len(files))
	for i, f := range files {
		matches[i] = b.matcher.match(f, b.stager.stage)
	}
	wants := newWantWriter(ctx, b.cfg, b.begin.GetPurpose(), b.stager)
	if b.Conflict() == nil {
		for i, f := range files {
			if err := wants.consider(f, matches[i]); err != nil {
				return false, err
			}
		}
	}
	if wants.room > 0 {
		if err := b.stager.stage.Room(wants.room); err != nil {
			return false, err
		}
	}
	b.cfg.Progress.Bytes.Add(uint64(wants.room))
	return wants.some, wants.flush(true)
}

// readData stages one round's data.
func (b *Batch) readData() error {
	for {
		message, err := wire.Expect(b.cfg.Stream, (*rpc.PeerMessage).GetData)
		if err != nil {
			return err
		}
		for _, chunk := range message.GetChunks() {
			if err := b.stager.write(b.offer.files[wire.IDOf(chunk.GetId())], chunk); err != nil {
				return err
			}
		}
		if message.GetLast() {
			return nil
		}
	}
}

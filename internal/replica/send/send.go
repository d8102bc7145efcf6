// Package send transfers one batch to the other side, up to the point where it can be committed.
//
// A batch goes in rounds. The sender offers files and names, the receiver answers with what it
// wants of them, and the sender sends that. Wanting the listing of a directory leads to another
// offer, and the round in which nothing is wanted is the last. Package receive is the other half.
//
// Everything is read from the tree as it was at the batch's boundary. Only what has been
// offered can be wanted, and only once, so a receiver cannot read outside its fileset.
package send

import (
	"context"

	"github.com/llfeed/llfeed/internal/replica/selection"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// Config says what to send, and where.
type Config struct {
	Stream   wire.Stream
	IDs      *wire.IDs
	Progress *wire.Progress
	Hints    *tree.Hints
	// Scope is the fileset at the end of the batch, and Changes leads up to there.
	Scope   *selection.Scope
	Changes *snapshot.Changes
}

// batch is a batch on its way out.
type batch struct {
	stream    wire.Stream
	progress  *wire.Progress
	selection *selection.Selection
	offers    *offerWriter
	contents  *contentWriter
}

// Batch sends begin, whose Scanned it sets, and then all that the other side lacks. The caller
// commits the batch, and resets the Progress.
func Batch(ctx context.Context, cfg Config, begin *rpc.PeerMessage_Begin) error {
	everything := begin.GetFrom() == nil || cfg.Scope.Reshaped(begin.GetFrom().GetShape())
	begin.Scanned = everything || !cfg.Changes.Complete()
	cfg.Progress.Start(begin)
	if err := cfg.Stream.Send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Begin_{Begin: begin}}); err != nil {
		return err
	}
	offers := newOfferWriter(cfg)
	b := &batch{
		stream:    cfg.Stream,
		progress:  cfg.Progress,
		selection: selection.New(ctx, cfg.Scope, cfg.Changes, cfg.Hints, offers),
		offers:    offers,
		contents:  newContentWriter(ctx, cfg),
	}
	if err := b.selection.Run(everything); err != nil {
		return err
	}
	for {
		more, err := b.round()
		if err != nil || !more {
			return err
		}
	}
}

// round ends an offer, and sends what is wanted of it. It reports whether anything was.
func (b *batch) round() (bool, error) {
	if err := b.offers.flush(true); err != nil {
		return false, err
	}
	wants, err := b.readWants()
	if err != nil || len(wants) == 0 {
		return false, err
	}
	var files, dirs []*want
	for _, w := range wants {
		if w.what == rpc.PeerMessage_Want_LISTING {
			dirs = append(dirs, w)
		} else {
			files = append(files, w)
		}
	}
	b.progress.Files.Add(uint64(len(files)))
	for _, w := range files {
		if err := b.contents.sendFile(w); err != nil {
			return false, err
		}
	}
	if err := b.contents.flush(true); err != nil {
		return false, err
	}
	for _, w := range dirs {
		if err := b.selection.ListBelow(w.fid); err != nil {
			return false, err
		}
	}
	return true, nil
}

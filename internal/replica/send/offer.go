package send

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/selection"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/restore"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

const (
	// offerSize is the size to which an offer is filled. It is small, so that both sides work at once.
	offerSize = wire.MessageSize / 4
	// xattrSize is about what an xattr takes beside its name and value.
	xattrSize = 8
)

// offerWriter turns what a selection finds into offers.
type offerWriter struct {
	stream wire.Stream
	ids    *wire.IDs
	view   *snapshot.View

	offered map[wire.FileID]format.FID // the files that can still be wanted
	message *rpc.PeerMessage_Offer     // being filled
	size    int                        // of message
}

func newOfferWriter(cfg Config) *offerWriter {
	return &offerWriter{
		stream:  cfg.Stream,
		ids:     cfg.IDs,
		view:    cfg.Scope.View,
		offered: map[wire.FileID]format.FID{},
		message: &rpc.PeerMessage_Offer{},
	}
}

// File offers a file's attributes, and says what the log knows of its changes.
func (o *offerWriter) File(f *selection.File) error {
	state := &f.State
	xattrs, target, err := o.view.Details(state)
	if err != nil {
		return err
	}
	id := o.ids.Of(state.FID)
	spec := restore.Spec{Attributes: state.Attributes, Device: state.Device, Xattrs: xattrs, Target: target}
	x := wire.SpecMessage(&spec)
	x.Id = id.Message()
	x.Unsure = f.Unsure
	x.Born = f.Born
	x.Allocated = min(state.Allocated, state.Size)
	x.Dir = o.ids.Of(f.Link.Parent).Message()
	if x.Dir != nil {
		x.Name = []byte(f.Link.Name)
	}
	if change := f.Change; change != nil && change.Own {
		x.Logged = true
		x.OldSize = change.Size
		x.Finished = change.Finished
		x.Origin = wire.OriginMessage(change.By)
		for _, r := range change.Data(state.Size) {
			x.ChangedBytes += r.End - r.Start
		}
	}
	o.offered[id] = state.FID
	o.message.Files = append(o.message.Files, x)

	size := len(x.Name) + len(x.Target)
	for name, value := range xattrs {
		size += len(name) + len(value) + xattrSize
	}
	return o.grow(size)
}

// Name offers a name, with the file that has it now.
func (o *offerWriter) Name(link tree.Link, fid format.FID, change *snapshot.NameChange) error {
	x := &rpc.PeerMessage_Name{
		Dir:  o.ids.Of(link.Parent).Message(),
		Name: []byte(link.Name),
		File: o.ids.Of(fid).Message(),
	}
	if change != nil {
		x.Logged = true
		x.Was = o.ids.Of(change.Was).Message()
		x.Origin = wire.OriginMessage(change.By)
	}
	o.message.Names = append(o.message.Names, x)
	return o.grow(len(link.Name))
}

// Listed says that a directory has no names but those in the batch.
func (o *offerWriter) Listed(dir format.FID) error {
	o.message.Listed = append(o.message.Listed, o.ids.Of(dir).Message())
	return o.grow(0)
}

// claim returns the file that was offered under an id, the first time that it is asked.
func (o *offerWriter) claim(id wire.FileID) (fid format.FID, offered bool) {
	fid, offered = o.offered[id]
	delete(o.offered, id)
	return fid, offered
}

// grow counts an item with so many bytes, and sends the message if it is full.
func (o *offerWriter) grow(bytes int) error {
	o.size += wire.ItemSize + bytes
	if o.size < offerSize {
		return nil
	}
	return o.flush(false)
}

// flush sends the message. last says that it ends the round's offer.
func (o *offerWriter) flush(last bool) error {
	full := o.message
	full.Last = last
	o.message = &rpc.PeerMessage_Offer{}
	o.size = 0
	return o.stream.Send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Offer_{Offer: full}})
}

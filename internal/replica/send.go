package replica

import (
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

// itemSize is about what a file, a name or a chunk takes beside its bytes.
const itemSize = 96

// outgoing is a batch on its way out.
type outgoing struct {
	*conn
	selection *selection
	offered   map[fileID]format.FID

	offer *rpc.PeerMessage_Offer
	data  *rpc.PeerMessage_Data
	size  int    // of the one that is being filled
	buf   []byte // what data's chunks point into
}

// sendBatch sends the state of a scope, and returns what the other side made of it.
func (c *conn) sendBatch(s *scope, changes *undo.Changes, begin *rpc.PeerMessage_Begin) (*rpc.PeerMessage_Outcome, error) {
	o := &outgoing{conn: c, offered: map[fileID]format.FID{}, offer: &rpc.PeerMessage_Offer{}, data: &rpc.PeerMessage_Data{}}
	o.selection = newSelection(c.ctx, s, changes, &c.cfg.Tree.Hints, o)
	everything := begin.GetFrom() == nil || (!s.lean && begin.GetFrom().GetShape() != s.shape)
	begin.Scanned = everything || !changes.Complete()
	defer c.progress.start(begin)()
	if err := c.send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Begin_{Begin: begin}}); err != nil {
		return nil, err
	}
	err := o.selection.run(everything)
	for more := true; more && err == nil; {
		more, err = o.round()
	}
	if err == nil && begin.GetPurpose() != rpc.PeerMessage_Begin_VERIFY {
		err = c.cfg.Undo.Sending(c.id, positionOf(begin.GetTo()))
	}
	if err == nil {
		err = c.send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Commit_{Commit: &rpc.PeerMessage_Commit{Deadline: c.deadline()}}})
	}
	if err != nil {
		return nil, err
	}
	return expect(c, (*rpc.PeerMessage).GetOutcome)
}

// round ends an offer, and sends what is wanted of it. It reports whether anything was.
func (o *outgoing) round() (bool, error) {
	if err := o.flushOffer(true); err != nil {
		return false, err
	}
	wants, err := o.readWants()
	if err != nil || len(wants) == 0 {
		return false, err
	}
	for _, w := range wants {
		if w.what != rpc.PeerMessage_Want_LISTING {
			o.progress.files.Add(1)
		}
	}
	for i := 0; i < len(wants) && err == nil; i++ {
		if w := wants[i]; w.what != rpc.PeerMessage_Want_LISTING {
			err = o.sendContent(w)
		}
	}
	err = firstOr(err, func() error { return o.flushData(true) })
	for i := 0; i < len(wants) && err == nil; i++ {
		if w := wants[i]; w.what == rpc.PeerMessage_Want_LISTING {
			err = o.selection.walk(w.fid, true)
		}
	}
	return true, err
}

// want is what the other side lacks of one file.
type want struct {
	id   fileID
	fid  format.FID
	size int64
	what rpc.PeerMessage_Want_What
	sums blockSums
}

// readWants refuses any for a file that was not offered, which is what keeps a replica
// to its fileset.
func (o *outgoing) readWants() (wants []*want, err error) {
	for last := false; !last; {
		m, err := expect(o.conn, (*rpc.PeerMessage).GetWants)
		if err != nil {
			return nil, err
		}
		for _, x := range m.GetWants() {
			id := idOf(x.GetId())
			if len(wants) == 0 || wants[len(wants)-1].id != id {
				fid, offered := o.offered[id]
				attrs, kind := o.selection.picked[fid], uint32(unix.S_IFREG)
				if x.GetWhat() == rpc.PeerMessage_Want_LISTING {
					kind = unix.S_IFDIR
				}
				if !offered || attrs.Kind() != kind {
					return nil, violation("it wants a file that was not offered")
				}
				delete(o.offered, id)
				wants = append(wants, &want{id: id, fid: fid, size: attrs.Size, what: x.GetWhat()})
			}
			if err := wants[len(wants)-1].addSums(x.GetSums()); err != nil {
				return nil, err
			}
		}
		last = m.GetLast()
	}
	return wants, nil
}

func (o *outgoing) file(f *pickedFile) (err error) {
	spec := undo.Spec{Attributes: f.Attributes, Device: f.Device}
	if spec.Xattrs, spec.Target, err = o.selection.view.Details(&f.Snapshot); err != nil {
		return err
	}
	id, x := o.ids.of(f.FID), SpecMessage(&spec)
	x.Id, x.Unsure, x.Born, x.Allocated = id.message(), f.unsure, f.born, min(f.Allocated, f.Size)
	if x.Dir = o.ids.of(f.link.Parent).message(); x.Dir != nil {
		x.Name = []byte(f.link.Name)
	}
	if c := f.change; c != nil && c.Own {
		x.Logged, x.OldSize, x.Finished, x.Origin = true, c.Size, c.Finished, originMessage(c.By)
		for _, r := range c.Data(f.Size) {
			x.ChangedBytes += r.End - r.Start
		}
	}
	o.offered[id], o.offer.Files = f.FID, append(o.offer.Files, x)
	size := len(x.Name) + len(x.Target)
	for name, value := range spec.Xattrs {
		size += len(name) + len(value) + 8
	}
	return o.grow(size)
}

func (o *outgoing) name(link tree.Link, fid format.FID, change *undo.NameChange) error {
	x := &rpc.PeerMessage_Name{Dir: o.ids.of(link.Parent).message(), Name: []byte(link.Name), File: o.ids.of(fid).message()}
	if change != nil {
		x.Logged, x.Was, x.Origin = true, o.ids.of(change.Was).message(), originMessage(change.By)
	}
	o.offer.Names = append(o.offer.Names, x)
	return o.grow(len(link.Name))
}

func (o *outgoing) listed(dir format.FID) error {
	o.offer.Listed = append(o.offer.Listed, o.ids.of(dir).message())
	return o.grow(0)
}

func (o *outgoing) grow(bytes int) error {
	if o.size += itemSize + bytes; o.size < messageSize/4 { // Small, so that both sides work at once.
		return nil
	}
	return o.flushOffer(false)
}

func (o *outgoing) flushOffer(last bool) error {
	offer := o.offer
	offer.Last, o.offer, o.size = last, &rpc.PeerMessage_Offer{}, 0
	return o.send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Offer_{Offer: offer}})
}

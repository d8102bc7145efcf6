package replica

import (
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
)

// wantList is the receiver's answer to an offer.
type wantList struct {
	*incoming
	message *rpc.PeerMessage_Wants
	size    int
	some    bool
	room    int64 // that it is sure to need
	buf     []byte
}

// sendWants looks for each new file of the offer, and asks for what is lacking.
func (in *incoming) sendWants() (some bool, err error) {
	w := &wantList{incoming: in, message: &rpc.PeerMessage_Wants{}}
	if in.stage == nil && len(in.fresh) > 0 {
		if in.stage, err = in.cfg.Undo.OpenStage(in.id); err != nil {
			return false, err
		}
	}
	found := make([]*tree.File, len(in.fresh))
	for i, a := range in.fresh {
		found[i] = in.admit(a)
	}
	for i := 0; i < len(in.fresh) && err == nil && in.conflict == nil; i++ {
		if a := in.fresh[i]; a.known {
			err = w.ofKnown(a, found[i])
		} else {
			err = w.ofNew(a)
		}
	}
	if in.fresh = nil; err == nil && w.room > 0 {
		err = in.stage.Room(w.room)
	}
	in.progress.bytes.Add(uint64(w.room))
	return w.some, firstOr(err, func() error { return w.flush(true) })
}

// admit returns the file that an arrival stands for, if it is in the fileset. Whatever
// else an id leads to is left alone.
func (in *incoming) admit(a *arrival) *tree.File {
	fid := in.ids.local(a.id)
	if fid.IsZero() {
		return nil
	}
	f, err := in.cfg.Tree.Stat(fid)
	if err == nil && f.Nlink > 0 && f.Mode&unix.S_IFMT == a.Kind() && in.inFileset(a, &f) {
		a.local, a.known = fid, true
		return &f
	}
	// A second file must not get the id of one of the master's, nor a deleted one come back.
	own := a.id == topID || (a.id.Seq == fid.Seq && a.id.OID == fid.OID && a.id.Ver == in.ids.side)
	if !in.toMaster && ((own && err == nil) || (in.stored().Permit.contested() != 0 && !in.stage.Has(a.id.stageName()))) {
		in.conflict = fmt.Errorf("%s is no longer in the fileset on the master", format.Quote(a.link.name))
	}
	return nil
}

func (in *incoming) inFileset(a *arrival, f *tree.File) bool {
	if f.IsDir() {
		place := in.placeOfDir(f.FID)
		return place != nil && in.set.Contains(f.FID, place.Above)
	}
	held := func(l offeredLink) bool {
		dir := in.ids.local(l.dir)
		place := in.placeOfDir(dir)
		return place != nil && validName(l.name) && in.cfg.Tree.Holds(tree.Link{Parent: dir, Name: l.name}, f.FID) &&
			in.set.Contains(f.FID, place.Below(dir, l.name).Above)
	}
	if slices.ContainsFunc([]offeredLink{a.link, in.left[a.id]}, held) {
		return true
	}
	return !in.stage.Has(a.id.stageName()) && in.holdsNow(f.FID, tree.AllNames)
}

// placeOfDir returns nil for what is no directory of the tree.
func (in *incoming) placeOfDir(dir format.FID) *tree.Place {
	place, known := in.places[dir]
	if !known && !dir.IsZero() {
		if found, err := in.cfg.Tree.PlaceOfDir(dir); err == nil {
			place = &found
		}
		in.places[dir] = place
	}
	return place
}

func (w *wantList) ofKnown(a *arrival, f *tree.File) error {
	if w.begin.GetPurpose() != rpc.PeerMessage_Begin_APPLY { // Reads move it with no record.
		a.Atime = format.FileTime{Sec: f.Atim.Sec, Nsec: uint32(f.Atim.Nsec)}
	}
	unchanged := f.Size == a.Size && f.Mtim == unix.Timespec{Sec: a.Mtime.Sec, Nsec: int64(a.Mtime.Nsec)}
	switch {
	case a.Kind() != unix.S_IFREG || a.Size == 0:
		return nil
	case a.unsure || (a.logged && f.Size != a.oldSize) || (!a.logged && !unchanged):
		file, err := w.cfg.Tree.OpenFile(f.FID, unix.O_RDONLY|unix.O_NOATIME)
		if err != nil {
			return w.failure(a, err)
		}
		return w.differences(a, file)
	case a.changedBytes > 0:
		w.room += min(a.changedBytes, a.allocated)
		return w.add(a, rpc.PeerMessage_Want_CHANGES, nil)
	}
	return nil
}

func (w *wantList) ofNew(a *arrival) error {
	name := a.id.stageName()
	if a.Kind() == unix.S_IFREG && a.Size > 0 && w.begin.GetPurpose() != rpc.PeerMessage_Begin_VERIFY {
		if file := w.stage.Left(name); file != nil {
			a.resume = true
			return w.differences(a, file)
		}
		w.room = min(w.room+a.allocated, maxSize-1)
		return w.add(a, rpc.PeerMessage_Want_WHOLE, nil)
	}
	file, err := w.stage.Make(name, &a.Spec)
	if err != nil {
		return w.failure(a, err)
	}
	if err := w.finish(a, file); err != nil || a.Kind() != unix.S_IFDIR || a.born || a.listed {
		return err
	}
	return w.add(a, rpc.PeerMessage_Want_LISTING, nil)
}

// differences closes the file.
func (w *wantList) differences(a *arrival, file *os.File) error {
	defer file.Close()
	if w.buf == nil {
		w.buf = make([]byte, blockSize)
	}
	sums := map[int64][]byte{}
	err := eachSum(w.ctx, file, a.Size, w.buf, func(block int64, sum digest) error {
		if sums[block] = sum[:]; len(sums) < sumsPerWant {
			return nil
		}
		full := sums
		sums = map[int64][]byte{}
		return w.add(a, rpc.PeerMessage_Want_DIFFERENCES, full)
	})
	return firstOr(err, func() error { return w.add(a, rpc.PeerMessage_Want_DIFFERENCES, sums) })
}

func (w *wantList) add(a *arrival, what rpc.PeerMessage_Want_What, sums map[int64][]byte) error {
	if what != rpc.PeerMessage_Want_LISTING && !a.wanted {
		a.wanted = true
		w.progress.files.Add(1)
	}
	w.some, w.message.Wants = true, append(w.message.Wants, &rpc.PeerMessage_Want{Id: a.id.message(), What: what, Sums: sums})
	if w.size += itemSize * (1 + len(sums)); w.size < messageSize {
		return nil
	}
	return w.flush(false)
}

func (w *wantList) flush(last bool) error {
	m := w.message
	m.Last, w.message, w.size = last, &rpc.PeerMessage_Wants{}, 0
	return w.send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Wants_{Wants: m}})
}

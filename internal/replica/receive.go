package replica

import (
	"errors"
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

// maxItems bounds the memory that a batch takes: so many files, and twice as many names.
const maxItems = 5_000_000

// offeredLink is a name in the sender's terms.
type offeredLink struct {
	dir  fileID
	name string
}

type offeredName struct {
	file, was fileID
	logged    bool
	by        undo.Origin
}

// arrival is a file of a batch.
type arrival struct {
	undo.FileTarget
	id                               fileID
	link                             offeredLink
	logged, unsure, born, listed     bool
	oldSize, changedBytes, allocated int64

	local  format.FID // zero until it is found or staged
	known  bool       // it is in the tree already
	wanted bool       // its contents are on their way
	resume bool       // part of them was staged by an earlier batch
}

// incoming is a batch on its way in.
type incoming struct {
	*conn
	begin *rpc.PeerMessage_Begin
	stage *undo.Stage // nil until a file is offered

	files   map[fileID]*arrival
	fresh   []*arrival // of this round
	names   map[offeredLink]offeredName
	left    map[fileID]offeredLink // a name that each has lost
	places  map[format.FID]*tree.Place
	added   []store.Pair
	flusher flusher
	// conflict says why the master will not take the batch.
	conflict error

	current *arrival
	file    *os.File // current's, if it is new
}

// receiveBatch takes the batch that a message has begun.
func (c *conn) receiveBatch(begin *rpc.PeerMessage_Begin) error {
	in := &incoming{
		conn: c, begin: begin, files: map[fileID]*arrival{}, names: map[offeredLink]offeredName{},
		left: map[fileID]offeredLink{}, places: map[format.FID]*tree.Place{},
	}
	defer c.progress.start(begin)()
	err := in.checkBegin()
	for more := true; more && err == nil; {
		more, err = in.round()
	}
	var outcome *rpc.PeerMessage_Outcome
	var gone []format.FID
	if err == nil {
		outcome, gone, err = in.commit()
	}
	_ = in.flusher.wait() // The commit has seen to that, or there was none.
	if in.file != nil {
		in.file.Close()
	}
	if in.stage != nil {
		in.stage.Close()
	}
	if err == nil {
		err = c.send(&rpc.PeerMessage{Body: &rpc.PeerMessage_Outcome_{Outcome: outcome}})
	}
	// What was staged is kept for the next try, unless it is what fills the disk.
	if in.stage != nil && (err == nil || llog.IsFull(err)) {
		err = errors.Join(err, c.cfg.Undo.DiscardStage(c.id))
	}
	return firstOr(err, func() error { return c.ids.pairs.Update(c.ids.peer, nil, gone) })
}

// checkBegin takes a batch only from where the last one ended, so none is applied twice.
func (in *incoming) checkBegin() error {
	receipt, from := in.cfg.Undo.Receipt(in.id), in.begin.GetFrom()
	first := !in.toMaster && receipt.Expect == undo.Position{} // since the permit was granted
	switch {
	case in.begin.GetTo().GetEpoch() == 0 || in.begin.GetTo().GetShape() == 0:
		return violation("a batch ends at no boundary")
	case !in.toMaster && in.begin.GetPurpose() != rpc.PeerMessage_Begin_APPLY:
		return violation("only a master may ask for a comparison")
	case from != nil && (receipt.Doubt || (!first && positionOf(from) != receipt.Expect)):
		return violation("a batch does not begin where the last one ended")
	}
	return nil
}

// round reads an offer, and gets what is lacking of it. It reports whether anything was.
func (in *incoming) round() (bool, error) {
	for last := false; !last; {
		offer, err := expect(in.conn, (*rpc.PeerMessage).GetOffer)
		if err = firstOr(err, func() error { return in.take(offer) }); err != nil {
			return false, err
		}
		last = offer.GetLast()
	}
	wanted, err := in.sendWants()
	if err != nil || !wanted {
		return false, err
	}
	for last := false; !last; {
		data, err := expect(in.conn, (*rpc.PeerMessage).GetData)
		for i := 0; i < len(data.GetChunks()) && err == nil; i++ {
			err = in.write(data.GetChunks()[i])
		}
		if err != nil {
			return false, err
		}
		last = data.GetLast()
	}
	return true, nil
}

func (in *incoming) take(offer *rpc.PeerMessage_Offer) error {
	for _, x := range offer.GetFiles() {
		spec, err := SpecOf(x)
		if err != nil {
			return err
		}
		a := &arrival{
			FileTarget: undo.FileTarget{Spec: spec, Own: x.GetLogged() || x.GetUnsure(), Finished: x.GetFinished(), By: originOf(x.GetOrigin())},
			id:         idOf(x.GetId()), link: offeredLink{idOf(x.GetDir()), string(x.GetName())},
			logged: x.GetLogged(), unsure: x.GetUnsure(), born: x.GetBorn(), oldSize: x.GetOldSize(),
			changedBytes: x.GetChangedBytes(), allocated: min(max(x.GetAllocated(), 0), spec.Size),
		}
		isTop := a.id == topID && spec.Kind() == unix.S_IFDIR && a.link == offeredLink{}
		if !isTop && (a.id.Seq == 0 || a.id.Ver > replicaSide || !validName(a.link.name)) || in.files[a.id] != nil {
			return violation("a file has a bad id or name")
		}
		in.files[a.id], in.fresh = a, append(in.fresh, a)
	}
	for _, x := range offer.GetNames() {
		link := offeredLink{idOf(x.GetDir()), string(x.GetName())}
		n := offeredName{idOf(x.GetFile()), idOf(x.GetWas()), x.GetLogged(), originOf(x.GetOrigin())}
		if !validName(link.name) || !in.isDir(link.dir) || (!n.file.isZero() && in.files[n.file] == nil) {
			return violation("a name is bad, or has no directory or file")
		}
		if in.names[link] = n; !n.was.isZero() {
			in.left[n.was] = link
		}
	}
	for _, x := range offer.GetListed() {
		if !in.isDir(idOf(x)) {
			return violation("what is listed is no directory")
		}
		in.files[idOf(x)].listed = true
	}
	if len(in.files) > maxItems || max(len(in.names), len(in.left)) > 2*maxItems {
		return format.Errorf(syscall.E2BIG, "a batch has more than %d files; give each replica a smaller fileset", maxItems)
	}
	return nil
}

func (in *incoming) isDir(id fileID) bool {
	return in.files[id] != nil && in.files[id].Kind() == unix.S_IFDIR
}

func (in *incoming) write(chunk *rpc.PeerMessage_Chunk) (err error) {
	a, data := in.files[idOf(chunk.GetId())], chunk.GetData()
	run := undo.Run{Range: undo.Range{Start: chunk.GetOffset()}}
	length := chunk.GetHole()
	if len(data) > 0 {
		run.Data, length = data, int64(len(data))
	}
	if a == nil || !a.wanted || (in.current != nil && in.current != a) || run.Start < 0 || length < 0 || length > a.Size-run.Start {
		return violation("data is for no file that was wanted, or beyond its end")
	}
	if run.End = run.Start + length; in.current == nil && !a.known {
		in.file, err = in.openStaged(a)
	}
	switch in.current = a; {
	case err != nil || length == 0:
	case a.known:
		var patch undo.Patch
		patch, err = in.stage.Put(run)
		a.Patches = append(a.Patches, patch)
	case run.Data == nil:
		err = tree.Punch(int(in.file.Fd()), run.Start, length)
	default:
		_, err = in.file.WriteAt(data, run.Start)
	}
	in.flusher.note(in.cfg.Tree, len(data))
	if in.progress.bytesDone.Add(uint64(len(data))); err == nil && chunk.GetLast() {
		in.progress.filesDone.Add(1)
		file := in.file
		if a.wanted, in.current, in.file = false, nil, nil; !a.known {
			return in.finish(a, file)
		}
	}
	return in.failure(a, err)
}

func (in *incoming) openStaged(a *arrival) (*os.File, error) {
	if !a.resume {
		return in.stage.Make(a.id.stageName(), &a.Spec)
	}
	if file := in.stage.Left(a.id.stageName()); file != nil {
		return file, nil
	}
	return nil, syscall.ENOENT
}

func (in *incoming) finish(a *arrival, file *os.File) (err error) {
	a.local, err = in.stage.Finish(a.id.stageName(), file, &a.Spec)
	in.added = append(in.added, store.Pair{Theirs: format.FID(a.id), Ours: a.local})
	return in.failure(a, err)
}

// failure names the file as users know it, and not as the stage does.
func (in *incoming) failure(a *arrival, err error) error {
	if err == nil {
		return nil
	}
	if failed, ok := errors.AsType[*os.PathError](err); ok {
		err = failed.Err
	}
	name, dir := a.link.name, a.link.dir
	for steps := 0; steps < maxText && in.files[dir] != nil && !in.files[dir].known; steps++ { // The sender may have made a loop.
		name, dir = in.files[dir].link.name+"/"+name, in.files[dir].link.dir
	}
	if place := in.placeOfDir(in.ids.local(dir)); place != nil {
		name = tree.Join(place.Path, name)
	}
	return fmt.Errorf("cannot store %s: %w", format.Quote(name), err)
}

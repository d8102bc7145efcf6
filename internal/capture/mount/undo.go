package mount

import (
	"errors"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/mutate"
	"github.com/llfeed/llfeed/internal/undo"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// undoHooks is the mount's side of undo. It says what each operation destroys, and runs an
// operation again that a rollback has held off.
type undoHooks struct {
	journal  *journal.Journal
	undo     *undo.Undo
	table    *nodes.Table
	guard    *peerGuard
	recorder *recorder
	device   *fusedev.Device
	replica  bool

	// externalNames counts the names that rollbacks and batches have changed.
	externalNames atomic.Uint64
}

// active reports whether any operation may need images.
func (u *undoHooks) active() bool { return u.journal.Active() }

// batchIsTorn reports whether the tree has half of a master's batch, which no user may see.
func (u *undoHooks) batchIsTorn() bool { return u.replica && u.guard.peers.Torn() }

// retrying runs an operation again after a rollback has held it off, and after old undo has
// made room for it. Neither the log's gate nor a node's lock may be held.
func (u *undoHooks) retrying(need undo.Need, operation func() error) error {
	mayMakeRoom := true
	for {
		drops := u.journal.Segments.Drops()
		err := operation()
		switch {
		case err == nil:
			return nil
		case errors.Is(err, journal.ErrHeld):
			u.device.Blocking()
			u.journal.Fence.Wait()
		case mayMakeRoom && llog.IsFull(err):
			u.device.Blocking()
			var again bool
			again, mayMakeRoom = u.undo.MakeRoom(err, need, drops)
			if !again {
				return err
			}
		default:
			return err
		}
	}
}

// namesVersion changes whenever a rollback or a batch changes a name. It is never 0.
func (u *undoHooks) namesVersion() uint64 { return 1 + u.externalNames.Load() }

// actor identifies a caller only if the journal records who has acted.
func (u *undoHooks) actor(c fuse.Caller) journal.Actor {
	if !u.journal.Followed() {
		return actorOf(format.UnknownCaller())
	}
	return actorOf(identify(c))
}

func actorOf(who format.Caller) journal.Actor {
	return journal.Actor{Origin: journal.Origin{Caller: who}}
}

// namesOperation begins to describe a request that changes one name, or the two of a rename.
// It fails if a peer or a rollback stands in the way.
func (u *undoHooks) namesOperation(t format.Type, c fuse.Caller, names ...changedName) (mutate.Operation, error) {
	lockorder.AssertHeld[lockorder.Gate]()
	operation := mutate.Operation{RecordFailure: true}
	for _, name := range names {
		if err := u.guard.mayName(t, c, name); err != nil {
			return operation, err
		}
	}
	if !u.active() {
		return operation, nil
	}
	for _, name := range names {
		if name.version != 0 && name.version != u.namesVersion() { // Its file may be another by now.
			return operation, journal.ErrHeld
		}
	}
	operation.By = u.actor(c)
	if len(names) == 1 {
		operation.Images = mutate.OfName(u.journalName(names[0]))
	} else {
		operation.Images = mutate.OfRename(u.journalName(names[0]), u.journalName(names[1]))
	}
	return operation, nil
}

// beforePause keeps the images of a rename from needing a commit while all other operations wait.
func (u *undoHooks) beforePause(from, to changedName) {
	if u.active() {
		u.journal.PrepareAt(u.table.PlaceIn(from.dir, from.text), u.table.PlaceIn(to.dir, to.text))
	}
}

func (u *undoHooks) journalName(name changedName) journal.Name {
	return journal.Name{
		Place:  u.table.PlaceIn(name.dir, name.text),
		DirFD:  name.dirFD,
		Before: name.child.file(),
		After:  name.heir,
		Loses:  name.loses,
	}
}

// fileImages describes a change to a file's contents or attributes.
func (u *undoHooks) fileImages(n *nodes.Node, name *nodes.Name, fd int, e edit) mutate.Images {
	lockorder.AssertHeld[lockorder.Gate]()
	if !u.active() {
		return mutate.Images{}
	}
	place, _ := u.table.PlaceOf(n, name)
	return mutate.OfFile(journal.Change{
		FID:       n.FID,
		FD:        fd,
		Place:     place,
		Linked:    n.Linked.Load(),
		Track:     trackOf(n),
		Data:      e.data,
		Allocates: e.allocates,
	})
}

func trackOf(n *nodes.Node) *journal.Track {
	lockorder.AssertHeld[lockorder.Node]()
	if n.Track == nil {
		n.Track = &journal.Track{}
	}
	return n.Track
}

// noteCreated spares a new file the images of the epoch that it is born in.
func noteCreated(n *nodes.Node, op *journal.Op) {
	if op == nil {
		return
	}
	n.Mu.Lock()
	defer n.Mu.Unlock()
	n.Track = &journal.Track{}
	op.Created(n.Track)
}

// beforeRead saves a file's atime. It is for every read, as one through an old descriptor moves
// the atime too.
func (u *undoHooks) beforeRead(n *nodes.Node, name *nodes.Name, fd int, openFlags uint32) {
	if !u.journal.Covering() || u.replica || openFlags&unix.O_NOATIME != 0 {
		return
	}
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil || !u.journal.ReadMovesAtime(&st) {
		return
	}
	u.recorder.lock(n)
	defer u.recorder.unlock(n)
	place, _ := u.table.PlaceOf(n, name)
	u.journal.BeforeRead(journal.Change{FID: n.FID, FD: fd, Place: place, Track: trackOf(n)})
}

// afterWriting follows the close of a file's last writer.
func (u *undoHooks) afterWriting(f *nodes.File) {
	lockorder.AssertHeld[lockorder.Node]()
	n := f.Node
	var st unix.Stat_t
	switch {
	case n.Parked.Load() && unix.Fstat(f.FD, &st) == nil:
		u.journal.Segments.Grown(n.FID, (st.Blocks-n.ParkedBlocks)*512)
		n.ParkedBlocks = st.Blocks
	case n.Changed && u.journal.Followed() && u.guard.mayWrite(f) == nil:
		place, _ := u.table.PlaceOf(n, f.Name)
		u.journal.Finished(f.Opener, journal.Change{FID: n.FID, FD: f.FD, Place: place, Track: n.Track})
	}
}

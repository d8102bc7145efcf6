package mountfs

import (
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/caller"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/undo"
)

// retrying runs an operation again after a rollback has held it off, and after old
// undo has made room for it. No lock may be held.
func (fs *FS) retrying(operation func() error) error {
	for more := true; ; {
		err, again := operation(), false
		switch {
		case err == nil:
		case errors.Is(err, undo.ErrHeld):
			fs.device.Blocking()
			fs.Undo.Wait()
			again = true
		case more && llog.IsFull(err):
			again, more = fs.Undo.Shed()
		}
		if !again {
			return err
		}
	}
}

// The functions named before... let undo save what an operation destroys.

// beforeNames needs the Gate.
func (fs *FS) beforeNames(ends ...end) (*undo.Op, error) {
	if !fs.Undo.Active() {
		return nil, nil
	}
	names := make([]undo.Name, len(ends))
	for i, e := range ends {
		names[i] = undo.Name{Place: fs.nodes.placeIn(fs.Tree.Dir, e.dir, e.text), DirFD: e.fd, After: e.heir, Loses: e.loses}
		if e.child != nil {
			names[i].Before = &e.child.File
		}
	}
	return fs.Undo.BeforeNames(names...)
}

// beforeChange needs the Gate and the node.
func (fs *FS) beforeChange(n *node, nm *name, fd int, e edit) (*undo.Op, error) {
	if !fs.Undo.Active() {
		return nil, nil
	}
	if n.track == nil {
		n.track = &undo.Track{}
	}
	place, _ := fs.nodes.placeOf(fs.Tree.Dir, n, nm)
	return fs.Undo.BeforeChange(undo.Change{
		FID: n.fid, FD: fd, Place: place, Linked: n.linked.Load(), Track: n.track, Data: e.data, Allocates: e.allocates,
	})
}

func (fs *FS) beforeRead(n *node, nm *name, fd int) {
	if !fs.Undo.Active() {
		return
	}
	fs.Log.Gate.RLock()
	defer fs.Log.Gate.RUnlock()
	place, _ := fs.nodes.placeOf(fs.Tree.Dir, n, nm)
	fs.Undo.BeforeRead(undo.Change{FID: n.fid, FD: fd, Place: place})
}

// cutOff returns what a truncation by path destroys: nothing if it is going to be
// refused, or anyone could push the undo out by asking.
func (w *worker) cutOff(c fuse.Caller, fd int, size uint64) undo.Range {
	if w.Audit && w.Undo.Active() && w.as(exact(c), func() error { return access(fd, "", unix.W_OK) }) != nil {
		return undo.Range{}
	}
	return from(size)
}

// parkDir runs inside as. Moving a directory takes the right to write to it, and
// removing it does not.
func (w *worker) parkDir(op *undo.Op, parent int, creds caller.Credentials) error {
	if !w.Audit {
		return op.ParkDir()
	}
	if err := access(parent, "", unix.W_OK|unix.X_OK); err != nil {
		return err
	}
	raised := creds
	raised.Caps |= 1 << unix.CAP_DAC_OVERRIDE
	err := w.thread.Become(raised)
	if err == nil {
		err = op.ParkDir()
	}
	return errors.Join(err, w.thread.Become(creds))
}

// done ends the operation in which a child, if there is one, may have been parked.
func (c *child) done(op *undo.Op, err error) {
	if c != nil && op.Parks() && err == nil {
		c.node.parked.Store(true)
	}
	op.Done(err == nil)
}

// created spares a new file the images of the epoch that it is born in.
func (n *node) created(op *undo.Op) {
	if op != nil {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.track = &undo.Track{}
		op.Created(n.track)
	}
}

// links returns the link count that users are to see.
func (n *node) links(count uint32) uint32 {
	switch {
	case n.parked.Load():
		return 0
	case n.parking.Load():
		return min(count, 1)
	}
	return count
}

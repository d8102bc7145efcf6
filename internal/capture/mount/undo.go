package mount

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/undo"
)

// retrying runs an operation again after a rollback has held it off, and after old
// undo has made room for it. No lock may be held.
func (fs *FS) retrying(need undo.Need, operation func() error) error {
	for more := true; ; {
		drops := fs.Undo.Drops()
		err, again := operation(), false
		switch {
		case err == nil:
		case errors.Is(err, undo.ErrHeld):
			fs.device.Blocking()
			fs.Undo.Wait()
			again = true
		case more && llog.IsFull(err):
			fs.device.Blocking()
			again, more = fs.Undo.Shed(err, need, drops)
		}
		if !again {
			return err
		}
	}
}

// rollbackSteps changes whenever a rollback changes a name. It is never 0.
func (fs *FS) rollbackSteps() uint64 { return 1 + fs.undone.Load() }

// checkedFile remembers which file a name had when a request arrived. The kernel has
// judged the caller's rights by that one.
type checkedFile struct {
	fid   format.FID
	known bool
}

// same gives ESTALE, which makes the kernel start again, if a rollback that held the
// request off has given the name to another file. c is nil if the name is free.
func (f *checkedFile) same(c *child) error {
	var fid format.FID
	if c != nil {
		fid = c.FID
	}
	if f.known && f.fid != fid {
		return syscall.ESTALE
	}
	f.fid, f.known = fid, true
	return nil
}

// The functions named before... let undo save what an operation destroys.

// beforeNames needs the Gate.
func (fs *FS) beforeNames(t format.Type, c fuse.Caller, ends ...end) (*undo.Op, error) {
	for _, e := range ends {
		if err := fs.mayName(t, c, e); err != nil {
			return nil, err
		}
	}
	if !fs.Undo.Active() {
		return nil, nil
	}
	names := make([]undo.Name, len(ends))
	for i, e := range ends {
		names[i] = undo.Name{Place: fs.nodes.placeIn(fs.Tree.Dir, e.dir, e.text), DirFD: e.fd, After: e.heir, Loses: e.loses}
		if e.seen != 0 && e.seen != fs.rollbackSteps() {
			return nil, undo.ErrHeld
		}
		if e.child != nil {
			names[i].Before = &e.child.File
		}
	}
	return fs.Undo.BeforeNames(fs.author(c), names...)
}

// author identifies a caller only for the journal's sake.
func (fs *FS) author(c fuse.Caller) format.Caller {
	if !fs.Undo.Journaling() {
		return format.UnknownCaller()
	}
	return identify(c)
}

// stamp gives an event, which may be nil, the cookie of its operation.
func stamp(ev *changelog.Event, op *undo.Op) *changelog.Event {
	if ev != nil {
		ev.Cookie = op.Cookie()
	}
	return ev
}

// beforeRequest is beforeChange for a request that comes with no open file.
func (fs *FS) beforeRequest(t format.Type, c fuse.Caller, n *node, fd int, e edit) (*undo.Op, error) {
	nm := fs.nodes.peekName(n, c.Pid)
	if _, err := fs.mayChange(n, nm); err != nil {
		return nil, fs.refuse(fs.eventOn(t, c, n), 0, err)
	}
	return fs.beforeChange(fs.author(c), n, nm, fd, e)
}

// beforeChange needs the Gate and the node.
func (fs *FS) beforeChange(by format.Caller, n *node, nm *name, fd int, e edit) (*undo.Op, error) {
	if !fs.Undo.Active() {
		return nil, nil
	}
	place, _ := fs.nodes.placeOf(fs.Tree.Dir, n, nm)
	return fs.Undo.BeforeChange(undo.Change{
		FID: n.fid, FD: fd, Place: place, Linked: n.linked.Load(), Track: n.tracked(), By: by,
		Data: e.data, Allocates: e.allocates,
	})
}

// beforeRead is for every read: one through an old descriptor moves the atime too.
func (fs *FS) beforeRead(n *node, nm *name, fd int, openFlags uint32) {
	var st unix.Stat_t
	if !fs.Undo.Covering() || fs.Replica || openFlags&unix.O_NOATIME != 0 || unix.Fstat(fd, &st) != nil || !fs.Undo.ReadMovesAtime(&st) {
		return
	}
	defer fs.unlock(fs.lock(n))
	place, _ := fs.nodes.placeOf(fs.Tree.Dir, n, nm)
	fs.Undo.BeforeRead(undo.Change{FID: n.fid, FD: fd, Place: place, Track: n.tracked()})
}

// afterWriting follows the close of a file's last writer. It needs the Gate and the node.
func (fs *FS) afterWriting(f *file) {
	n := f.node
	var st unix.Stat_t
	switch {
	case n.parked.Load() && unix.Fstat(f.fd, &st) == nil:
		fs.Undo.Grown(n.fid, (st.Blocks-n.parkedBlocks)*512)
		n.parkedBlocks = st.Blocks
	case n.changed && fs.Undo.Journaling() && fs.mayWrite(f) == nil:
		place, _ := fs.nodes.placeOf(fs.Tree.Dir, n, f.name)
		fs.Undo.Finished(undo.Change{FID: n.fid, FD: f.fd, Place: place, Track: n.track, By: f.opener})
	}
}

// tracked needs the node.
func (n *node) tracked() *undo.Track {
	if n.track == nil {
		n.track = &undo.Track{}
	}
	return n.track
}

// cutOff returns what a truncation by path destroys: nothing if it is going to be
// refused, or anyone could push the undo out by asking.
func (w *worker) cutOff(c fuse.Caller, fd int, size uint64) undo.Range {
	if w.Audit && w.Undo.Active() && w.as(w.exact(c), func() error { return access(fd, "", unix.W_OK) }) != nil {
		return undo.Range{}
	}
	return from(size)
}

// parkDir runs inside as. Moving a directory takes the right to write to it, and
// removing it does not.
func (w *worker) parkDir(op *undo.Op, parent int, creds process.Credentials) error {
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
		c.node.parkedBlocks = c.Blocks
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

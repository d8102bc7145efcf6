package mount

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/tree"
)

// child is the file that has a name, held for an operation on that name.
type child struct {
	tree.File
	node *node
}

// holdChild must be followed by forgetting the node once.
func (fs *FS) holdChild(dir *node, fd int, text string) (*child, error) {
	if fs.Tree.Reserved(dir.fid, text) {
		return nil, syscall.EPERM
	}
	f, err := fs.Tree.StatAt(fd, text)
	if err == nil && f.FID == fs.State {
		err = syscall.EPERM
	}
	if err != nil {
		return nil, err
	}
	n, _ := fs.nodes.hold(dir, text, &f, 0)
	return &child{f, n}, nil
}

func (c *child) lastLink() bool { return c.IsDir() || c.Nlink <= 1 }

// losing runs an operation that takes a name from a file. The kernel may go on
// using a deleted file, through a working directory or an O_PATH descriptor, and a
// FID opens it only while something else holds it.
func (fs *FS) losing(c *child, dir *node, text string, act func() error) error {
	if c.lastLink() {
		if _, err := fs.fds.get(c.node); err != nil {
			return err
		}
		defer fs.fds.put(c.node)
		c.node.parking.Store(!c.IsDir())
		defer c.node.parking.Store(false)
	}
	if err := act(); err != nil {
		return err
	}
	if c.lastLink() {
		fs.fds.pin(c.node)
	}
	fs.fds.drop(fs.nodes.unlink(c.node, dir, text)...)
	return nil
}

func (w *worker) Unlink(_ <-chan struct{}, h *fuse.InHeader, text string) fuse.Status {
	return w.remove(h, text, 0)
}

func (w *worker) Rmdir(_ <-chan struct{}, h *fuse.InHeader, text string) fuse.Status {
	return w.remove(h, text, unix.AT_REMOVEDIR)
}

func (w *worker) remove(h *fuse.InHeader, text string, flags int) fuse.Status {
	var checked checkedFile
	return status(w.withFor(h.Caller, h.NodeId, func(dir *node, fd int) error {
		seen := w.rollbackSteps()
		c, err := w.holdChild(dir, fd, text)
		if err != nil {
			return w.refuseIn(format.TypeUnlink, h.Caller, dir, text, err)
		}
		defer w.forget(c.node, 1)
		if err := checked.same(c); err != nil {
			return err
		}
		defer w.unlock(w.lock(c.node))
		w.reportEarlier(c.node)
		ev := w.eventIn(format.TypeUnlink, h.Caller, dir, text)
		if describe(ev, &c.File); ev != nil {
			ev.Aliases = w.aliases(c.node)
		}
		return w.losing(c, dir, text, func() error {
			op, err := w.beforeNames(format.TypeUnlink, h.Caller, end{dir: dir, fd: fd, text: text, child: c, loses: true, seen: seen})
			if err != nil {
				return err
			}
			creds := w.creds(h.Caller)
			intent, err := w.try(stamp(ev, op), creds, func() error {
				if op.ParksDir() {
					return w.parkDir(op, fd, creds)
				}
				return unix.Unlinkat(fd, text, flags)
			})
			if c.done(op, err); err != nil || ev == nil {
				return err
			}
			if ev.Stat.Nlink--; c.lastLink() {
				ev.Flags, ev.Stat.Nlink = format.FlagLastLink, 0
			}
			w.finish(changelog.Step{Event: ev, Settles: intent})
			return nil
		})
	}))
}

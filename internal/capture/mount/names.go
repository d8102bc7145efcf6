package mount

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/mutate"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// changedName is a name that an operation changes. A rename has two.
type changedName struct {
	dir   *nodes.Node
	dirFD int
	text  string
	child *child     // the file that has it, or nil if it is free
	loses bool       // the child gets no other name for it
	heir  *tree.File // the file that is to get it, if that exists
	// version is undo's namesVersion from before the child was looked for. It is 0 if that was
	// done under the log's gate, where no rollback can come between.
	version uint64
}

func (name changedName) link() tree.Link { return tree.Link{Parent: name.dir.FID, Name: name.text} }

// child is the file that has a name, held for an operation on that name.
type child struct {
	tree.File
	node *nodes.Node
}

// file returns the child's attributes, or nil if there is no child.
func (c *child) file() *tree.File {
	if c == nil {
		return nil
	}
	return &c.File
}

func (c *child) lastLink() bool { return c.IsDir() || c.Nlink <= 1 }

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
	*f = checkedFile{fid: fid, known: true}
	return nil
}

// nameOps handles the requests that take a name from a file: removals and renames.
type nameOps struct {
	req      *request
	log      *changelog.Log
	tree     *tree.Tree
	state    format.FID // the state directory
	filesets *fileset.Registry
	table    *nodes.Table
	fds      *nodes.Descriptors
	mutator  *mutate.Mutator
	events   *eventBuilder
	recorder *recorder
	undo     *undoHooks
	writes   *writeTracker
}

// holdChild returns the file that has a name. The caller must release its node once.
func (o *nameOps) holdChild(name changedName) (*child, error) {
	if o.tree.Reserved(name.dir.FID, name.text) {
		return nil, syscall.EPERM
	}
	f, err := o.tree.StatAt(name.dirFD, name.text)
	if err != nil {
		return nil, err
	}
	if f.FID == o.state {
		return nil, syscall.EPERM
	}
	n, _ := o.table.Hold(name.dir, name.text, &f, 0)
	return &child{File: f, node: n}, nil
}

// losing runs an operation that takes a name from its child. The kernel may go on
// using a deleted file, through a working directory or an O_PATH descriptor, and a
// FID opens it only while something else holds it.
func (o *nameOps) losing(name changedName, operation func() error) error {
	c := name.child
	if c.lastLink() {
		if _, err := o.fds.Get(c.node); err != nil {
			return err
		}
		defer o.fds.Put(c.node)
		c.node.Parking.Store(!c.IsDir())
		defer c.node.Parking.Store(false)
	}
	if err := operation(); err != nil {
		return err
	}
	if c.lastLink() {
		o.fds.Pin(c.node)
	}
	o.table.Unlink(c.node, name.dir, name.text)
	return nil
}

// apply runs act as the caller. If undo keeps the file that loses the name, act is told whether
// that is a directory, which has then been moved out of the way.
func (o *nameOps) apply(
	operation mutate.Operation, c fuse.Caller, name changedName, act func(dirParked bool) error,
) (mutate.Applied, error) {
	proxy := o.req.proxy
	return o.mutator.Apply(operation, func(op *journal.Op) error {
		creds := proxy.For(c)
		err := proxy.As(creds, func() error {
			if !op.ParksDir() {
				return act(false)
			}
			if err := proxy.ParkDir(creds, name.dirFD, op.ParkDir); err != nil {
				return err
			}
			return act(true)
		})
		if err == nil && op.Parks() {
			name.child.node.Parked.Store(true)
			name.child.node.ParkedBlocks = name.child.Blocks
		}
		return err
	})
}

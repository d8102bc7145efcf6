package mount

import (
	"io"
	"slices"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/tree"
)

// directory is an open directory. Its offsets are those of the backing file
// system, so a listing is as stable under changes as a plain one.
type directory struct {
	node *nodes.Node
	fd   int
	uid  uint32

	mu     sync.Mutex    // guards the rest, and the position of fd
	offset int64         // of the first of ahead
	ahead  []tree.Dirent // read from fd, and not yet delivered
	used   bool
}

// seek prepares to list from an offset. A second listing from the start reads afresh.
func (d *directory) seek(offset int64) error {
	rewound := offset == 0 && d.used
	if offset != d.offset || rewound {
		if _, err := unix.Seek(d.fd, offset, io.SeekStart); err != nil {
			return err
		}
		d.offset = offset
		d.ahead = nil
	}
	d.used = true
	return nil
}

// peek returns the next entry, or false at the end. It reads through buf.
func (d *directory) peek(buf []byte) (tree.Dirent, bool, error) {
	if len(d.ahead) == 0 {
		size, err := unix.Getdents(d.fd, buf)
		if size <= 0 {
			return tree.Dirent{}, false, err
		}
		d.ahead = slices.Collect(tree.Dirents(buf[:size]))
	}
	return d.ahead[0], true, nil
}

// advance passes the entry that peek has returned.
func (d *directory) advance() {
	d.offset = d.ahead[0].Next
	d.ahead = d.ahead[1:]
}

// dirOps handles the requests for open directories. The reserved one has no handle.
type dirOps struct {
	req      *request
	tree     *tree.Tree
	handles  *nodes.Handles[directory]
	fds      *nodes.Descriptors
	recorder *recorder
	guard    *peerGuard
	undo     *undoHooks
	cache    *kernelCache
	reserved *reservedDir
	opens    *openOps
	lookups  *lookupOps
}

func (o *dirOps) open(in *fuse.OpenIn, out *fuse.OpenOut) error {
	if in.NodeId == reservedDirID {
		return nil
	}
	return o.req.withFor(in.Caller, in.NodeId, func(n *nodes.Node, pathFD int) error {
		flags := int(in.Flags)&unix.O_NOATIME | o.guard.atimeFlag() | unix.O_DIRECTORY
		fd, err := o.opens.reopen(in.Caller, n, pathFD, flags)
		if err != nil {
			return o.recorder.refuseOn(format.TypeOpen, in.Caller, n, err)
		}
		out.Fh = o.handles.Add(&directory{node: n, fd: fd, uid: in.Uid})
		if o.cache.keepsContents(n) {
			out.OpenFlags = fuse.FOPEN_CACHE_DIR | fuse.FOPEN_KEEP_CACHE
		}
		return nil
	})
}

func (o *dirOps) release(handle uint64) {
	if d := o.handles.Take(handle); d != nil {
		o.fds.CloseReserved(d.fd, d.uid)
	}
}

func (o *dirOps) sync(handle uint64) error {
	if d := o.handles.Get(handle); d != nil {
		return o.recorder.sync(d.fd, false)
	}
	return nil
}

func (o *dirOps) read(in *fuse.ReadIn, out *fuse.DirEntryList) error {
	return o.list(o.handles.Get(in.Fh), in, out.AddDirEntry)
}

func (o *dirOps) readAndLookUp(in *fuse.ReadIn, out *fuse.DirEntryList) error {
	d := o.handles.Get(in.Fh)
	return o.list(d, in, func(e fuse.DirEntry) bool {
		entry := out.AddDirLookupEntry(e)
		if entry == nil {
			return false
		}
		if d != nil && e.Name != "." && e.Name != ".." {
			o.lookups.replyListed(d.node, d.fd, e.Name, entry)
		}
		return true
	})
}

func convertDirent(e tree.Dirent) fuse.DirEntry {
	return fuse.DirEntry{Ino: e.Ino, Off: uint64(e.Next), Mode: uint32(e.Type) << 12, Name: e.Name}
}

// list passes entries to add until that has no room. d is nil for the reserved directory.
func (o *dirOps) list(d *directory, in *fuse.ReadIn, add func(fuse.DirEntry) bool) error {
	if d == nil {
		for _, e := range o.reserved.entries() {
			if uint64(e.Next) > in.Offset && !add(convertDirent(e)) {
				break
			}
		}
		return nil
	}
	if err := o.req.enter(); err != nil {
		return err
	}
	defer o.req.leave()
	o.undo.beforeRead(d.node, nil, d.fd, in.Flags)
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.seek(int64(in.Offset)); err != nil {
		return err
	}
	buf := o.req.scratch[:min(int(in.Size), scratchSize)]
	added := false
	for {
		e, found, err := d.peek(buf)
		if !found && added { // An error would lose the lookups that were counted.
			return nil
		}
		if !found {
			return err
		}
		if !o.tree.Reserved(d.node.FID, e.Name) {
			if !add(convertDirent(e)) {
				return nil
			}
			added = true
		}
		d.advance()
	}
}

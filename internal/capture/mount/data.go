package mount

import (
	"cmp"
	"errors"
	"math"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// maxCopy keeps the count of a copy within its reply, and its node from being held long.
const maxCopy = 64 << 20

// edit describes a change to a file's contents.
type edit struct {
	data        journal.Range // what it may overwrite or cut off
	allocates   bool          // it only fills the holes in that range
	frees       bool          // it takes no space, so a full disk does not refuse it
	truncates   bool          // it sets the size
	mapped      bool          // the kernel is writing a mapping back, through any file that has one
	clearsSetID bool          // it may clear the set-id bits
}

func rangeAt(offset, length uint64) journal.Range {
	return journal.Range{Start: int64(offset), End: int64(min(offset+length, math.MaxInt64))}
}

func rangeFrom(offset uint64) journal.Range {
	return journal.Range{Start: int64(offset), End: math.MaxInt64}
}

// dataOps handles the requests for the contents of open files.
type dataOps struct {
	req      *request
	recorder *recorder
	guard    *peerGuard
	undo     *undoHooks
	writes   *writeTracker
	files    *openFiles
	cache    *kernelCache
}

func (o *dataOps) read(in *fuse.ReadIn, buf []byte) ([]byte, error) {
	if err := o.req.enter(); err != nil {
		return nil, err
	}
	defer o.req.leave()
	f := o.files.handles.Get(in.Fh)
	o.undo.beforeRead(f.Node, f.Name, f.FD, f.Flags)
	size, err := readFull(f.FD, buf[:min(int(in.Size), len(buf))], int64(in.Offset))
	if err != nil {
		return nil, o.recorder.refuseFile(format.TypeRead, f, err)
	}
	return buf[:size], o.files.noteRead(f)
}

// spliceSource offers a file whose reads have nothing left to record, unless the READ passes
// its end or a peer could change it meanwhile.
func (o *dataOps) spliceSource(in *fuse.ReadIn) (fd int, ok bool) {
	f := o.files.handles.Get(in.Fh)
	if o.guard.active() || o.files.readNeedsEntry(f) {
		return -1, false
	}
	var st unix.Stat_t
	if unix.Fstat(f.FD, &st) != nil || in.Offset+uint64(in.Size) > uint64(st.Size) {
		return -1, false
	}
	o.undo.beforeRead(f.Node, f.Name, f.FD, f.Flags)
	return f.FD, true
}

// readFull stops only at the end of the file: the kernel takes a short read for that.
func readFull(fd int, buf []byte, offset int64) (int, error) {
	n, err := unix.Pread(fd, buf, offset)
	atEnd := n == 0 || n%512 != 0 // A read that stops for another reason stops at a sector's end.
	if err != nil || n == len(buf) || atEnd {
		return n, err
	}
	more, err := readFull(fd, buf[n:], offset+int64(n))
	return n + more, err
}

func (o *dataOps) write(in *fuse.WriteIn, data []byte) (written int, err error) {
	f := o.files.handles.Get(in.Fh)
	mapped := in.WriteFlags&fuse.WRITE_CACHE != 0
	var flags int
	if in.Flags&unix.O_APPEND != 0 && !mapped {
		flags = unix.RWF_APPEND
	} else if f.AppendOnly {
		return 0, o.recorder.refuseFile(format.TypeWrite, f, syscall.EPERM)
	}
	// The kernel says whether the writer lacks CAP_FSETID, and a mapped write clears nothing.
	// Before Linux 5.11 it leaves that for the server to find out.
	clearsSetID := in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 || (!mapped && !kernel.Has(kernel.FUSEKillPriv))
	e := edit{data: rangeAt(in.Offset, uint64(len(data))), clearsSetID: clearsSetID, mapped: mapped}
	err = o.change(f, in.Caller, e, func() (err error) {
		written, err = unix.Pwritev2(f.FD, [][]byte{data}, int64(in.Offset), flags)
		return err
	})
	// The kernel follows a cached write with an FSYNC itself.
	if err == nil && f.Direct && in.Flags&unix.O_DSYNC != 0 {
		err = o.recorder.sync(f.FD, in.Flags&unix.O_SYNC != unix.O_SYNC)
	}
	return written, err
}

// change alters an open file's contents, and records a failure that is the user's to know of.
func (o *dataOps) change(f *nodes.File, c fuse.Caller, e edit, act func() error) error {
	if err := o.req.enter(); err != nil {
		return err
	}
	defer o.req.leave()
	need := undo.Need{Owner: f.Opener.UID}
	if !e.frees {
		need.Bytes = e.data.End - e.data.Start
	}
	var refusal error // of the backing file system or of a peer, unlike a failure to record
	err := o.undo.retrying(need, func() error {
		refusal = nil
		var oldMode uint32
		err := o.writes.modify(f, e, func() (changed bool) {
			oldMode, refusal = o.asWriter(f, c, e, act)
			// A change that ran out of space may have been made in part.
			return refusal == nil || (!e.frees && llog.IsFull(refusal))
		})
		o.cache.dropSetID(f.Node, oldMode)
		if errors.Is(err, syscall.EROFS) || errors.Is(err, errLapsed) {
			refusal = err
		}
		return cmp.Or(err, refusal)
	})
	return cmp.Or(o.recorder.refuseFile(format.TypeWrite, f, refusal), err)
}

// asWriter runs act. The descriptor has the right to write; credentials decide only whose quota
// counts, and whether set-id bits are cleared. If they may be, it returns the file's old mode.
func (o *dataOps) asWriter(f *nodes.File, c fuse.Caller, e edit, act func() error) (oldMode uint32, err error) {
	proxy := o.req.proxy
	creds := proxy.Trusted(f.Opener.UID, f.Opener.GID)
	if e.clearsSetID {
		var st unix.Stat_t
		if err := unix.Fstat(f.FD, &st); err != nil {
			return 0, err
		}
		oldMode = st.Mode
		creds = proxy.ForWrite(creds, c, oldMode)
	}
	return oldMode, proxy.As(creds, act)
}

// truncatedFile returns the open file of a SETATTR that only sets its size, and else nil.
func (o *dataOps) truncatedFile(in *fuse.SetAttrIn) *nodes.File {
	if in.Valid&fuse.FATTR_FH == 0 || changedBy(in) != format.ChangedSize {
		return nil
	}
	return o.files.handles.Get(in.Fh)
}

func (o *dataOps) truncate(f *nodes.File, in *fuse.SetAttrIn, out *fuse.AttrOut) error {
	e := edit{data: rangeFrom(in.Size), frees: true, truncates: true, clearsSetID: true}
	if err := o.change(f, in.Caller, e, func() error { return unix.Ftruncate(f.FD, int64(in.Size)) }); err != nil {
		return err
	}
	return o.cache.replyCurrentAttr(f.Node, f.FD, out)
}

func (o *dataOps) fallocate(in *fuse.FallocateIn) error {
	f := o.files.handles.Get(in.Fh)
	e := edit{
		data:        rangeAt(in.Offset, in.Length),
		allocates:   in.Mode&^unix.FALLOC_FL_KEEP_SIZE == 0,
		frees:       in.Mode&unix.FALLOC_FL_PUNCH_HOLE != 0,
		clearsSetID: true,
	}
	return o.change(f, in.Caller, e, func() error {
		return tree.Fallocate(f.FD, in.Mode, int64(in.Offset), int64(in.Length))
	})
}

func (o *dataOps) copyRange(in *fuse.CopyFileRangeIn) (copied int, err error) {
	from := o.files.handles.Get(in.FhIn)
	to := o.files.handles.Get(in.FhOut)
	o.undo.beforeRead(from.Node, from.Name, from.FD, from.Flags)
	if err := o.files.noteRead(from); err != nil {
		return 0, err
	}
	length := min(in.Len, maxCopy)
	err = o.change(to, in.Caller, edit{data: rangeAt(in.OffOut, length), clearsSetID: true}, func() (err error) {
		fromOffset := int64(in.OffIn)
		toOffset := int64(in.OffOut)
		copied, err = unix.CopyFileRange(from.FD, &fromOffset, to.FD, &toOffset, int(length), int(in.Flags))
		return err
	})
	return copied, err
}

func (o *dataOps) seek(in *fuse.LseekIn, out *fuse.LseekOut) error {
	f := o.files.handles.Get(in.Fh)
	if f == nil {
		return syscall.EINVAL
	}
	offset, err := unix.Seek(f.FD, int64(in.Offset), int(in.Whence))
	out.Offset = uint64(offset)
	return err
}

func (o *dataOps) sync(in *fuse.FsyncIn) error {
	const dataOnly = 1
	f := o.files.handles.Get(in.Fh)
	err := o.recorder.sync(f.FD, in.FsyncFlags&dataOnly != 0)
	return o.recorder.refuseFile(format.TypeWrite, f, err)
}

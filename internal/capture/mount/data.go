package mount

import (
	"cmp"
	"errors"
	"math"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

// maxCopy keeps the count of a copy within its reply, and its node from being held long.
const maxCopy = 64 << 20

func (w *worker) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	if err := w.enterCurtain(); err != nil {
		return nil, status(err)
	}
	defer w.leaveCurtain()
	f := w.files.get(in.Fh)
	w.beforeRead(f.node, f.name, f.fd, f.flags)
	n, err := readFull(f.fd, buf[:min(int(in.Size), len(buf))], int64(in.Offset))
	if err != nil {
		return nil, status(w.refuseFile(format.TypeRead, f, err))
	}
	if err := w.noteRead(f); err != nil {
		return nil, status(err)
	}
	return fuse.ReadResultData(buf[:n]), fuse.OK
}

// Source offers a file whose reads have nothing left to record, unless the READ passes
// its end or a peer could change it meanwhile.
func (w *worker) Source(in *fuse.ReadIn) (int, bool) {
	f := w.files.get(in.Fh)
	var st unix.Stat_t
	if w.Peers.Guarding() || (!f.read.Load() && w.Log.Wants(format.MaskRead)) || unix.Fstat(f.fd, &st) != nil || in.Offset+uint64(in.Size) > uint64(st.Size) {
		return -1, false
	}
	w.beforeRead(f.node, f.name, f.fd, f.flags)
	return f.fd, true
}

// readFull stops only at the end of the file: the kernel takes a short read for that.
func readFull(fd int, buf []byte, offset int64) (int, error) {
	n, err := unix.Pread(fd, buf, offset)
	if err != nil || n == len(buf) || n%512 != 0 || n == 0 {
		return n, err
	}
	more, err := readFull(fd, buf[n:], offset+int64(n))
	return n + more, err
}

// noteRead records a file's first read. If it cannot, the data is not handed over.
func (fs *FS) noteRead(f *file) error {
	if f.read.Load() || !fs.Log.Wants(format.MaskRead) {
		return nil
	}
	defer fs.unlock(fs.lock(f.node))
	if f.read.Load() {
		return nil
	}
	fs.reportEarlier(f.node)
	err := fs.record(llog.NeedOrdinary, changelog.Step{Event: fs.fileEvent(format.TypeRead, f, nil)})
	if err != nil {
		return err
	}
	f.read.Store(true)
	f.endAwaitRead()
	return nil
}

func (fs *FS) refuseFile(t format.Type, f *file, err error) error {
	if err == nil || !fs.Log.Wants(format.MaskErr) {
		return err
	}
	defer fs.unlock(fs.lock(f.node))
	return fs.refuse(fs.fileEvent(t, f, nil), 0, err)
}

func (w *worker) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	f := w.files.get(in.Fh)
	var flags, written int
	if in.Flags&unix.O_APPEND != 0 && in.WriteFlags&fuse.WRITE_CACHE == 0 {
		flags = unix.RWF_APPEND
	} else if f.appendOnly {
		return 0, status(w.refuseFile(format.TypeWrite, f, syscall.EPERM))
	}
	// The kernel says whether the writer lacks CAP_FSETID, and a mapped write clears nothing.
	// Before Linux 5.11 it leaves that for the server to find out.
	mapped := in.WriteFlags&fuse.WRITE_CACHE != 0
	mayClear := in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 || (!mapped && !kernel.Has(kernel.FUSEKillPriv))
	err := w.change(f, in.Caller, edit{data: span(in.Offset, uint64(len(data))), mayClear: mayClear, mapped: mapped}, func() (err error) {
		written, err = unix.Pwritev2(f.fd, [][]byte{data}, int64(in.Offset), flags)
		return err
	})
	// The kernel follows a cached write with an FSYNC itself.
	if err == nil && f.direct && in.Flags&unix.O_DSYNC != 0 {
		err = w.sync(f.fd, in.Flags&unix.O_SYNC != unix.O_SYNC)
	}
	return uint32(max(written, 0)), status(err)
}

// edit describes a change to a file's contents.
type edit struct {
	data      undo.Range // what it may overwrite or cut off
	allocates bool       // it only fills the holes in that
	frees     bool
	truncates bool
	mapped    bool // the kernel is writing a mapping back, through any file that has one
	mayClear  bool // the set-id bits
}

func span(offset, length uint64) undo.Range {
	return undo.Range{Start: int64(offset), End: int64(min(offset+length, math.MaxInt64))}
}

func from(offset uint64) undo.Range { return undo.Range{Start: int64(offset), End: math.MaxInt64} }

// change alters an open file's contents. The descriptor has the right to; the
// caller decides only whose quota counts, and whether set-id bits are cleared.
func (w *worker) change(f *file, c fuse.Caller, e edit, act func() error) error {
	var st unix.Stat_t
	var failed error
	if err := w.enterCurtain(); err != nil {
		return err
	}
	defer w.leaveCurtain()
	need := undo.Need{Owner: f.opener.UID}
	if !e.frees {
		need.Bytes = e.data.End - e.data.Start
	}
	err := w.retrying(need, func() error {
		failed = nil
		err := w.modify(f, e, func() bool {
			creds := w.trusted(f.opener.UID, f.opener.GID)
			if e.mayClear {
				if failed = unix.Fstat(f.fd, &st); failed != nil {
					return false
				}
				creds = w.clearing(creds, c, st.Mode)
			}
			failed = w.as(creds, act)
			// A change that ran out of space may have been made in part.
			return failed == nil || (!e.frees && llog.IsFull(failed))
		})
		if w.setIDChanged(f.node, st.Mode); errors.Is(err, syscall.EROFS) || errors.Is(err, errLapsed) {
			failed = err
		}
		return cmp.Or(err, failed)
	})
	return cmp.Or(w.refuseFile(format.TypeWrite, f, failed), err)
}

func (w *worker) clearing(creds process.Credentials, c fuse.Caller, mode uint32) process.Credentials {
	if mode&setID == 0 {
		return creds
	}
	own := w.exact(c)
	own.Caps = creds.Caps&^fsetid | own.Caps&fsetid
	return own
}

func (w *worker) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	f := w.files.get(in.Fh)
	e := edit{
		data: span(in.Offset, in.Length), allocates: in.Mode&^unix.FALLOC_FL_KEEP_SIZE == 0,
		frees: in.Mode&unix.FALLOC_FL_PUNCH_HOLE != 0, mayClear: true,
	}
	return status(w.change(f, in.Caller, e, func() error { return tree.Fallocate(f.fd, in.Mode, int64(in.Offset), int64(in.Length)) }))
}

func (w *worker) CopyFileRange(_ <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	origin, to := w.files.get(in.FhIn), w.files.get(in.FhOut)
	w.beforeRead(origin.node, origin.name, origin.fd, origin.flags)
	if err := w.noteRead(origin); err != nil {
		return 0, status(err)
	}
	var copied int
	err := w.change(to, in.Caller, edit{data: span(in.OffOut, min(in.Len, maxCopy)), mayClear: true}, func() (err error) {
		source, target := int64(in.OffIn), int64(in.OffOut)
		copied, err = unix.CopyFileRange(origin.fd, &source, to.fd, &target, int(min(in.Len, maxCopy)), int(in.Flags))
		return err
	})
	return uint32(max(copied, 0)), status(err)
}

func (w *worker) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	f := w.files.get(in.Fh)
	if f == nil {
		return fuse.Status(syscall.EINVAL)
	}
	offset, err := unix.Seek(f.fd, int64(in.Offset), int(in.Whence))
	out.Offset = uint64(offset)
	return status(err)
}

func (w *worker) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	const dataOnly = 1
	f := w.files.get(in.Fh)
	return status(w.refuseFile(format.TypeWrite, f, w.sync(f.fd, in.FsyncFlags&dataOnly != 0)))
}

// sync makes a file durable, and with it all that has been recorded.
func (fs *FS) sync(fd int, dataOnly bool) error {
	fs.device.Blocking()
	sync := unix.Fsync
	if dataOnly {
		sync = unix.Fdatasync
	}
	if err := sync(fd); err != nil || fs.Log.Wanted() == 0 {
		return err
	}
	return fs.Log.Commit()
}

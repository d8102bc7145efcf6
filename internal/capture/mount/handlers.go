package mount

// These are go-fuse's handlers. None looks at its cancel channel.

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

func status(err error) fuse.Status {
	// ENOSYS would make the kernel give an operation up for all files.
	if errno := format.ErrnoOf(err); errno != syscall.ENOSYS {
		return fuse.Status(errno)
	}
	return fuse.ENOTSUP
}

// sized is status for a reply that has a count, which a failed system call leaves negative.
func sized(size int, err error) (uint32, fuse.Status) { return uint32(max(size, 0)), status(err) }

func (w *worker) Lookup(_ <-chan struct{}, h *fuse.InHeader, text string, out *fuse.EntryOut) fuse.Status {
	return status(w.lookups.lookup(h, text, out))
}

func (w *worker) Forget(id, lookups uint64) { w.lookups.forget(id, lookups) }

func (w *worker) Readlink(_ <-chan struct{}, h *fuse.InHeader) ([]byte, fuse.Status) {
	target, err := w.lookups.readlink(h)
	return target, status(err)
}

func (w *worker) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	return status(w.lookups.statFS(out))
}

func (w *worker) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, text string, out *fuse.EntryOut) fuse.Status {
	return status(w.creates.mkdir(in, text, out))
}

func (w *worker) Mknod(_ <-chan struct{}, in *fuse.MknodIn, text string, out *fuse.EntryOut) fuse.Status {
	return status(w.creates.mknod(in, text, out))
}

func (w *worker) Symlink(_ <-chan struct{}, h *fuse.InHeader, target, text string, out *fuse.EntryOut) fuse.Status {
	return status(w.creates.symlink(h, target, text, out))
}

func (w *worker) Create(_ <-chan struct{}, in *fuse.CreateIn, text string, out *fuse.CreateOut) fuse.Status {
	return status(w.creates.createAndOpen(in, text, out))
}

func (w *worker) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	return status(w.creates.tmpfile(in, out))
}

func (w *worker) Link(_ <-chan struct{}, in *fuse.LinkIn, text string, out *fuse.EntryOut) fuse.Status {
	return status(w.creates.link(in, text, out))
}

func (w *worker) Unlink(_ <-chan struct{}, h *fuse.InHeader, text string) fuse.Status {
	return status(w.names.remove(h, text, 0))
}

func (w *worker) Rmdir(_ <-chan struct{}, h *fuse.InHeader, text string) fuse.Status {
	return status(w.names.remove(h, text, unix.AT_REMOVEDIR))
}

func (w *worker) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldText, newText string) fuse.Status {
	return status(w.names.rename(in, oldText, newText))
}

func (w *worker) Access(_ <-chan struct{}, in *fuse.AccessIn) fuse.Status {
	return status(w.attrs.checkAccess(in))
}

func (w *worker) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	return status(w.attrs.getAttr(in, out))
}

func (w *worker) Statx(_ <-chan struct{}, in *fuse.StatxIn, out *fuse.StatxOut) fuse.Status {
	return status(w.attrs.statx(in, out))
}

func (w *worker) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	if f := w.data.truncatedFile(in); f != nil {
		return status(w.data.truncate(f, in, out))
	}
	return status(w.attrs.setAttr(in, out))
}

func (w *worker) GetXAttr(_ <-chan struct{}, h *fuse.InHeader, attr string, dest []byte) (uint32, fuse.Status) {
	return sized(w.attrs.getXattr(h, attr, dest))
}

func (w *worker) ListXAttr(_ <-chan struct{}, h *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	return sized(w.attrs.listXattrs(h, dest))
}

func (w *worker) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, attr string, data []byte) fuse.Status {
	return status(w.attrs.setXattr(in, attr, data))
}

func (w *worker) RemoveXAttr(_ <-chan struct{}, h *fuse.InHeader, attr string) fuse.Status {
	return status(w.attrs.removeXattr(h, attr))
}

func (w *worker) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return status(w.opens.open(in, out))
}

// Flush is never asked for, as files are opened with FOPEN_NOFLUSH; an older
// kernel stops asking after this answer.
func (w *worker) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }

func (w *worker) Release(_ <-chan struct{}, in *fuse.ReleaseIn) { w.opens.release(in.Fh) }

func (w *worker) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	data, err := w.data.read(in, buf)
	if err != nil {
		return nil, status(err)
	}
	return fuse.ReadResultData(data), fuse.OK
}

func (w *worker) Source(in *fuse.ReadIn) (int, bool) { return w.data.spliceSource(in) }

func (w *worker) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	return sized(w.data.write(in, data))
}

func (w *worker) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	return status(w.data.fallocate(in))
}

func (w *worker) CopyFileRange(_ <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	return sized(w.data.copyRange(in))
}

func (w *worker) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	return status(w.data.seek(in, out))
}

func (w *worker) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return status(w.data.sync(in))
}

func (w *worker) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return status(w.dirs.open(in, out))
}

func (w *worker) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return status(w.dirs.read(in, out))
}

func (w *worker) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return status(w.dirs.readAndLookUp(in, out))
}

func (w *worker) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return status(w.dirs.sync(in.Fh))
}

func (w *worker) ReleaseDir(in *fuse.ReleaseIn) { w.dirs.release(in.Fh) }

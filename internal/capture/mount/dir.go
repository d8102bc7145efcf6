package mount

import (
	"io"
	"slices"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// directory is an open directory. Its offsets are those of the backing file
// system, so a listing is as stable under changes as a plain one.
type directory struct {
	node *node
	fd   int
	uid  uint32

	mu     sync.Mutex
	offset int64         // of the first of ahead
	ahead  []tree.Dirent // read from fd, and not yet delivered
	used   bool
}

func (w *worker) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if in.NodeId == reservedDirID {
		return fuse.OK
	}
	return status(w.withFor(in.Caller, in.NodeId, func(n *node, path int) error {
		fd, err := w.reopen(in.Caller, n, path, int(in.Flags)&unix.O_NOATIME|w.atimeFlag()|unix.O_DIRECTORY)
		if err != nil {
			return w.refuseOn(format.TypeOpen, in.Caller, n, err)
		}
		if out.Fh = w.dirs.add(&directory{node: n, fd: fd, uid: in.Uid}); w.keepsCache(n) {
			out.OpenFlags = fuse.FOPEN_CACHE_DIR | fuse.FOPEN_KEEP_CACHE
		}
		return nil
	}))
}

func (w *worker) ReleaseDir(in *fuse.ReleaseIn) {
	if d := w.dirs.take(in.Fh); d != nil {
		w.closeHeld(d.fd, d.uid)
	}
}

func (w *worker) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	if d := w.dirs.get(in.Fh); d != nil {
		return status(w.sync(d.fd, false))
	}
	return fuse.OK
}

func (w *worker) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return status(w.list(in, func(_ *directory, e fuse.DirEntry) bool { return out.AddDirEntry(e) }))
}

func (w *worker) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return status(w.list(in, func(d *directory, e fuse.DirEntry) bool {
		entry := out.AddDirLookupEntry(e)
		if entry == nil || d == nil || e.Name == "." || e.Name == ".." {
			return entry != nil
		}
		// Where this fails the kernel gets just the name, and asks again.
		if f, err := w.Tree.StatAt(d.fd, e.Name); err == nil && f.FID != w.State {
			if n, err := w.enter(d.node, d.fd, e.Name, &f, 0); err == nil {
				w.describeEntry(n, &f, entry)
			}
		}
		return true
	}))
}

// list passes entries to add until that has no room. The directory is nil for the reserved one.
func (w *worker) list(in *fuse.ReadIn, add func(*directory, fuse.DirEntry) bool) error {
	convert := func(e tree.Dirent) fuse.DirEntry {
		return fuse.DirEntry{Ino: e.Ino, Off: uint64(e.Next), Mode: uint32(e.Type) << 12, Name: e.Name}
	}
	d := w.dirs.get(in.Fh)
	if d == nil {
		for _, e := range w.reservedEntries() {
			if uint64(e.Next) > in.Offset && !add(nil, convert(e)) {
				break
			}
		}
		return nil
	}
	if err := w.enterCurtain(); err != nil {
		return err
	}
	defer w.leaveCurtain()
	w.beforeRead(d.node, nil, d.fd, in.Flags)
	d.mu.Lock()
	defer d.mu.Unlock()
	if offset := int64(in.Offset); offset != d.offset || (offset == 0 && d.used) {
		if _, err := unix.Seek(d.fd, offset, io.SeekStart); err != nil {
			return err
		}
		d.offset, d.ahead = offset, nil
	}
	d.used = true
	for added := false; ; d.offset, d.ahead = d.ahead[0].Next, d.ahead[1:] {
		if len(d.ahead) == 0 {
			n, err := unix.Getdents(d.fd, w.scratch[:min(int(in.Size), len(w.scratch))])
			if n <= 0 && added { // An error would lose the lookups that were counted.
				return nil
			}
			if n <= 0 {
				return err
			}
			d.ahead = slices.Collect(tree.Dirents(w.scratch[:n]))
		}
		if e := d.ahead[0]; !w.Tree.Reserved(d.node.fid, e.Name) {
			if !add(d, convert(e)) {
				return nil
			}
			added = true
		}
	}
}

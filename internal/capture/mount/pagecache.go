package mount

// The kernel's page cache is kept out of the way of a file where it would only copy what
// is written, or would hide a read that is to be recorded. Before Linux 6.6 that cannot be
// done: such a file could not be mapped shared, which breaks SQLite, and its writes would
// not reach the pages that other files have cached. Every file is cached there, and the
// kernel is made to tell of a read by other means:
//
//   - The cached pages are dropped at the open, so that a mapping has to ask for them.
//   - The attributes are not cached until the file has been read. The kernel asks for
//     them, and names the open file, before it takes anything from the cache.

import (
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/process"
)

// cachingFlags decides how the kernel caches a file that is being opened. opened is the
// event of that, or nil.
func (fs *FS) cachingFlags(f *file, opened *changelog.Event) uint32 {
	writeOnly := f.flags&unix.O_ACCMODE == unix.O_WRONLY
	recordsRead := !writeOnly && fs.readIsWanted(f, opened)
	mustAsk := recordsRead || f.appendOnly || fs.Replica || fs.readsAfresh()
	if kernel.Has(kernel.FUSEDirectMmap) && (mustAsk || writeOnly) {
		f.direct = true
		return fuse.FOPEN_DIRECT_IO
	}
	if recordsRead {
		fs.awaitRead(f)
	}
	if !mustAsk && fs.keepsCache(f.node) {
		return fuse.FOPEN_KEEP_CACHE
	}
	return 0
}

func (fs *FS) readIsWanted(f *file, opened *changelog.Event) bool {
	if opened == nil && fs.Log.Wants(format.MaskRead) {
		opened = fs.fileEvent(format.TypeRead, f, nil)
	}
	return opened != nil && fs.Log.Interests(opened, format.MaskRead)
}

// awaitRead keeps a file's attributes out of the kernel's cache until endAwaitRead.
func (fs *FS) awaitRead(f *file) {
	f.awaitsRead.Store(true)
	f.node.awaitedReads.Add(1)
	_ = fs.device.InvalidateAttrs(f.node.id) // It fails only if nothing is cached.
}

func (f *file) endAwaitRead() {
	if f.awaitsRead.Swap(false) {
		f.node.awaitedReads.Add(-1)
	}
}

// attrTime returns how long the kernel may keep a node's attributes.
func (fs *FS) attrTime(n *node) time.Duration {
	if n.awaitedReads.Load() > 0 {
		return 0
	}
	return fs.cacheTime()
}

// noteCachedRead records the read for which the kernel wants an open file's attributes.
// Its only other use for them is a seek from the end.
func (fs *FS) noteCachedRead(in *fuse.GetAttrIn) error {
	f := fs.files.get(in.Fh())
	if f == nil || !f.awaitsRead.Load() {
		return nil
	}
	if f.flags&execFlag == 0 && process.Seeking(in.Pid) {
		return nil
	}
	return fs.noteRead(f)
}

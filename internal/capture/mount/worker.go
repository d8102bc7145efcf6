package mount

import (
	"fmt"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/llfeed/llfeed/internal/capture/mount/access"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
)

// scratchSize holds any extended attribute, list of them or link target.
const scratchSize = 64 << 10

// worker is the file system as one of the device's goroutines sees it. It handles one request
// at a time, by passing it to one of its fields.
type worker struct {
	fuse.RawFileSystem // answers ENOSYS to the requests that have no handler

	lookups *lookupOps
	creates *createOps
	names   *nameOps
	attrs   *attrOps
	opens   *openOps
	data    *dataOps
	dirs    *dirOps
}

var _ fusedev.Splicer = (*worker)(nil)

func (fs *FS) newWorker() fuse.RawFileSystem {
	cfg := &fs.cfg
	req := fs.newRequest()
	w := &worker{RawFileSystem: fuse.NewDefaultRawFileSystem()}
	w.lookups = &lookupOps{
		req: req, tree: cfg.Tree, state: cfg.State, table: fs.table, cache: fs.cache, undo: fs.undo,
		master: fs.master, exports: fs.exports, refusals: fs.refusals, reserved: fs.reserved,
	}
	w.creates = &createOps{
		req: req, log: cfg.Log, tree: cfg.Tree, filesets: cfg.Filesets, table: fs.table, fds: fs.fds,
		mutator: fs.mutator, events: fs.events, recorder: fs.recorder, guard: fs.guard, undo: fs.undo,
		writes: fs.writes, files: fs.files, cache: fs.cache,
	}
	w.names = &nameOps{
		req: req, log: cfg.Log, tree: cfg.Tree, state: cfg.State, filesets: cfg.Filesets, table: fs.table, fds: fs.fds,
		mutator: fs.mutator, events: fs.events, recorder: fs.recorder, undo: fs.undo, writes: fs.writes,
	}
	w.attrs = &attrOps{
		req: req, table: fs.table, mutator: fs.mutator, events: fs.events, recorder: fs.recorder, guard: fs.guard,
		undo: fs.undo, writes: fs.writes, files: fs.files, cache: fs.cache, master: fs.master, reserved: fs.reserved,
	}
	w.opens = &openOps{
		req: req, tree: cfg.Tree, table: fs.table, fds: fs.fds, mutator: fs.mutator, events: fs.events,
		recorder: fs.recorder, guard: fs.guard, undo: fs.undo, writes: fs.writes, files: fs.files,
		cache: fs.cache, master: fs.master,
	}
	w.data = &dataOps{
		req: req, recorder: fs.recorder, guard: fs.guard, undo: fs.undo, writes: fs.writes, files: fs.files,
		cache: fs.cache,
	}
	w.dirs = &dirOps{
		req: req, tree: cfg.Tree, handles: &fs.dirs, fds: fs.fds, recorder: fs.recorder, guard: fs.guard,
		undo: fs.undo, cache: fs.cache, reserved: fs.reserved, opens: w.opens, lookups: w.lookups,
	}
	return w
}

func (fs *FS) newRequest() *request {
	scratch := make([]byte, scratchSize)
	proxy, err := access.NewProxy(fs.cfg.Audit, scratch)
	if err != nil {
		panic(fmt.Sprintf("cannot act for users: %v", err))
	}
	return &request{
		proxy:     proxy,
		scratch:   scratch,
		table:     fs.table,
		fds:       fs.fds,
		applyLock: fs.applyLock,
		undo:      fs.undo,
		recorder:  fs.recorder,
	}
}

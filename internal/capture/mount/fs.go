// Package mount is the FUSE layer of a mounted volume. It passes each request
// to the backing directory and records it in the changelog.
//
// By default the kernel decides who may do what, and the server only lends each
// operation its caller's ids. With Audit the kernel checks nothing, so that refusals
// can be seen: each request is then tried with all of its caller's credentials,
// and no name is cached.
//
// Locks are taken in this order: the curtain, the log's Gate, nodes by id, the table.
package mount

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

const (
	// While every change passes through the mount, what the kernel caches stays true.
	coveredCache = 24 * time.Hour
	exposedCache = time.Second
	// manyFiles is the descriptor limit to ask for, as each file that a user opens takes one.
	manyFiles = 1 << 20
)

// Config describes a mount.
type Config struct {
	Tree     *tree.Tree
	Log      *changelog.Log
	Filesets *fileset.Registry
	Undo     *undo.Undo
	// State is the state directory, which no name may lead to.
	State format.FID
	// FeedDir is where .lustre/feed points.
	FeedDir string
	// Audit is for a mount without default_permissions.
	Audit bool
	// Exposed says that the files are in a directory that users can reach too.
	Exposed bool
	// Bypassed is what SetBypassed starts from.
	Bypassed bool
	// Peers knows of the other volumes that can change the files.
	Peers Peers
	// Replica says that they usually do, so that the kernel may cache nothing.
	Replica bool
}

// FS is a mounted volume.
type FS struct {
	Config
	device   *fusedev.Device
	started  time.Time
	nodes    table
	fds      fdCache
	files    handles[file]
	dirs     handles[directory]
	dirty    dirtyFiles
	echoes   echoes
	ioEpochs ioEpochs
	bypass   bypassState
	// curtain is shared by each request, and exclusive while a peer's batch is applied.
	curtain   lockorder.RWMutex[lockorder.Apply]
	refreshed atomic.Pointer[chan struct{}] // closed once the kernel has followed the last batch
	// moves counts the renames of directories.
	moves  atomic.Uint64
	undone atomic.Uint64 // and the names that rollbacks have changed
	// usedByHandle says that someone has opened a file handle, and scanning is held while the
	// tree is searched for the name of such a file.
	usedByHandle atomic.Bool
	scanning     sync.Mutex

	running context.Context // it ends with the serving
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// New prepares to serve a device.
func New(device *fusedev.Device, cfg Config) (*FS, error) {
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &limit); err != nil {
		return nil, err
	}
	if raised := (unix.Rlimit{Cur: manyFiles, Max: manyFiles}); limit.Max < manyFiles && unix.Setrlimit(unix.RLIMIT_NOFILE, &raised) == nil {
		limit = raised
	}
	fs := &FS{Config: cfg, device: device, started: time.Now()}
	fs.running, fs.stop = context.WithCancel(context.Background())
	fs.nodes.init(cfg.Tree.Root)
	fs.fds.init(cfg.Tree, int(min(limit.Cur, 1<<30)))
	fs.dirty.init()
	fs.ioEpochs.init()
	fs.SetBypassed(cfg.Bypassed)
	return fs, nil
}

// Serve begins to answer the device's requests, until it is stopped or unmounted.
func (fs *FS) Serve() error {
	if err := fs.device.Serve(fs.newWorker, connectionOptions(fs.Config)); err != nil {
		return err
	}
	fs.workers.Go(fs.reportWrites)
	return nil
}

// Device returns the connection that is served.
func (fs *FS) Device() *fusedev.Device { return fs.device }

// connectionOptions says what to agree on with the kernel.
func connectionOptions(cfg Config) fusedev.Options {
	opts := fusedev.Options{
		Add:  fuse.CAP_DONT_MASK | fuse.CAP_ATOMIC_O_TRUNC | fuse.CAP_EXPORT_SUPPORT,
		Spin: fusedev.DefaultSpin, Steadfast: true,
	}
	if kernel.Has(kernel.FUSEKillPriv) {
		opts.Add |= fuse.CAP_HANDLE_KILLPRIV_V2
	} else {
		opts.Add |= fuse.CAP_HANDLE_KILLPRIV
	}
	if kernel.Has(kernel.FUSEDirectMmap) {
		opts.Add |= fuse.CAP_DIRECT_IO_ALLOW_MMAP
	}
	if cfg.Audit {
		opts.Omit |= fuse.CAP_READDIRPLUS // It would cache names.
	} else {
		opts.Add |= fuse.CAP_POSIX_ACL | fuse.CAP_READDIRPLUS_AUTO | fuse.CAP_CACHE_SYMLINKS
	}
	if cfg.Replica {
		opts.Add, opts.Omit = opts.Add&^fuse.CAP_READDIRPLUS_AUTO, opts.Omit|fuse.CAP_READDIRPLUS
	}
	// This makes the kernel check a file's attributes before it reads from its cache.
	if !cfg.Exposed && !cfg.Bypassed && kernel.Has(kernel.FUSEDirectMmap) {
		opts.Omit |= fuse.CAP_AUTO_INVAL_DATA
	}
	return opts
}

// Flush records every operation that finished before the call.
func (fs *FS) Flush() error {
	fs.device.Barrier()
	fs.Log.BeginOperation()
	defer fs.Log.EndOperation()
	return fs.reportDirty(0)
}

// Close ends the serving, and records the close of each file that is still open.
func (fs *FS) Close() {
	fs.device.Stop()
	fs.stop()
	<-fs.device.Done()
	fs.workers.Wait()
	for _, f := range fs.files.takeAll() {
		fs.release(f)
	}
	for _, d := range fs.dirs.takeAll() {
		unix.Close(d.fd)
	}
	for _, n := range fs.nodes.all() {
		fs.fds.drop(n)
	}
}

func (fs *FS) cacheTime() time.Duration {
	if fs.Replica || fs.bypass.active.Load() {
		return 0
	}
	if fs.Exposed {
		return exposedCache
	}
	return coveredCache
}

// keepsCache reports whether a file's cached pages, or a directory's listing, outlast an open.
func (fs *FS) keepsCache(n *node) bool { return fs.cacheTime() == coveredCache && !n.doubtful.Load() }

// handles numbers the open files or directories.
type handles[T any] struct {
	mu   sync.RWMutex
	open map[uint64]*T
	last uint64
}

func (hs *handles[T]) add(h *T) uint64 {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	if hs.open == nil {
		hs.open = map[uint64]*T{}
	}
	hs.last++
	hs.open[hs.last] = h
	return hs.last
}

func (hs *handles[T]) get(id uint64) *T {
	hs.mu.RLock()
	defer hs.mu.RUnlock()
	return hs.open[id]
}

func (hs *handles[T]) take(id uint64) *T {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	h := hs.open[id]
	delete(hs.open, id)
	return h
}

func (hs *handles[T]) takeAll() map[uint64]*T {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	open := hs.open
	hs.open = nil
	return open
}

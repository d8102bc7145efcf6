package mount

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
	"github.com/llfeed/llfeed/internal/mutate"
)

// manyFiles is the descriptor limit to ask for, as each file that a user opens takes one.
const manyFiles = 1 << 20

// FS is a mounted volume.
type FS struct {
	cfg    Config
	device *fusedev.Device

	table     *nodes.Table
	fds       *nodes.Descriptors
	dirs      nodes.Handles[directory]
	files     *openFiles
	ioEpochs  *ioEpochs
	mutator   *mutate.Mutator
	events    *eventBuilder
	recorder  *recorder
	guard     *peerGuard
	undo      *undoHooks
	writes    *writeTracker
	cache     *kernelCache
	bypass    *bypassState
	applyLock *applyLock
	master    *masterWaiter
	exports   *exports
	refusals  *lookupRefusals
	reserved  *reservedDir

	running    context.Context // ends with the serving
	stop       context.CancelFunc
	background sync.WaitGroup
}

// New prepares to serve a device.
func New(device *fusedev.Device, cfg Config) (*FS, error) {
	limit, err := raiseFileLimit()
	if err != nil {
		return nil, err
	}
	fs := &FS{cfg: cfg, device: device}
	fs.running, fs.stop = context.WithCancel(context.Background())
	fs.fds = nodes.NewDescriptors(cfg.Tree, limit)
	fs.table = nodes.NewTable(cfg.Tree.Dir, cfg.Tree.Root, fs.fds)
	fs.assembleRecording()
	fs.assembleServing()
	fs.SetBypassed(cfg.Bypassed)
	return fs, nil
}

// assembleRecording makes the parts that lead to the log and to undo.
func (fs *FS) assembleRecording() {
	cfg := &fs.cfg
	fs.mutator = cfg.Mutator
	fs.events = &eventBuilder{log: cfg.Log, table: fs.table, journal: cfg.Journal}
	fs.recorder = &recorder{log: cfg.Log, mutator: fs.mutator, events: fs.events, device: fs.device}
	fs.guard = &peerGuard{
		peers:      cfg.Peers,
		table:      fs.table,
		events:     fs.events,
		recorder:   fs.recorder,
		keepsAtime: cfg.Replica && !cfg.Audit, // With Audit only owners could open with O_NOATIME.
	}
	fs.undo = &undoHooks{
		journal:  cfg.Journal,
		undo:     cfg.Undo,
		table:    fs.table,
		guard:    fs.guard,
		recorder: fs.recorder,
		device:   fs.device,
		replica:  cfg.Replica,
	}
	fs.writes = &writeTracker{
		log:      cfg.Log,
		mutator:  fs.mutator,
		events:   fs.events,
		recorder: fs.recorder,
		guard:    fs.guard,
		undo:     fs.undo,
		dirty:    map[*nodes.File]struct{}{},
		wake:     make(chan struct{}, 1),
	}
}

// assembleServing makes the parts that face the kernel.
func (fs *FS) assembleServing() {
	cfg := &fs.cfg
	fs.ioEpochs = newIOEpochs()
	fs.cache = &kernelCache{device: fs.device, audit: cfg.Audit, exposed: cfg.Exposed, replica: cfg.Replica}
	fs.files = &openFiles{
		log:      cfg.Log,
		fds:      fs.fds,
		events:   fs.events,
		recorder: fs.recorder,
		writes:   fs.writes,
		undo:     fs.undo,
		cache:    fs.cache,
		ioEpochs: fs.ioEpochs,
	}
	fs.bypass = &bypassState{device: fs.device, tree: cfg.Tree, table: fs.table, files: fs.files, cache: fs.cache}
	fs.applyLock = &applyLock{device: fs.device}
	fs.master = &masterWaiter{replica: cfg.Replica, peers: cfg.Peers, tree: cfg.Tree, table: fs.table, device: fs.device}
	fs.exports = &exports{log: cfg.Log, tree: cfg.Tree, table: fs.table, device: fs.device, running: fs.running}
	fs.refusals = &lookupRefusals{log: cfg.Log, tree: cfg.Tree, table: fs.table, events: fs.events, recorder: fs.recorder}
	fs.reserved = &reservedDir{feedDir: cfg.FeedDir, rootInode: cfg.Tree.Root.Seq, created: time.Now()}
}

// raiseFileLimit returns how many files the process may open, having asked for manyFiles.
func raiseFileLimit() (int, error) {
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &limit); err != nil {
		return 0, err
	}
	raised := unix.Rlimit{Cur: manyFiles, Max: manyFiles}
	if limit.Max < manyFiles && unix.Setrlimit(unix.RLIMIT_NOFILE, &raised) == nil {
		limit = raised
	}
	return int(min(limit.Cur, 1<<30)), nil
}

// Serve begins to answer the device's requests, until it is stopped or unmounted.
func (fs *FS) Serve() error {
	if err := fs.device.Serve(fs.newWorker, connectionOptions(fs.cfg)); err != nil {
		return err
	}
	fs.background.Go(func() { fs.writes.run(fs.running) })
	return nil
}

// Device returns the connection that is served.
func (fs *FS) Device() *fusedev.Device { return fs.device }

// Crowded reports whether users hold nearly all the files open that the server can.
func (fs *FS) Crowded() bool { return fs.fds.Crowded() }

// Flush records every operation that finished before the call.
func (fs *FS) Flush() error {
	fs.device.Barrier()
	fs.cfg.Log.BeginOperation()
	defer fs.cfg.Log.EndOperation()
	return fs.writes.reportAll(0)
}

// Close ends the serving, and records the close of each file that is still open.
func (fs *FS) Close() {
	fs.device.Stop()
	fs.stop()
	<-fs.device.Done()
	fs.background.Wait()
	for _, f := range fs.files.handles.TakeAll() {
		fs.files.close(f)
	}
	for _, d := range fs.dirs.TakeAll() {
		unix.Close(d.fd)
	}
	fs.fds.Drop(fs.table.All()...)
}

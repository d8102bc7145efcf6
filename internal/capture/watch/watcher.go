package watch

import (
	"sync"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/reconcile"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/tree"
)

// retryInterval is how often a full log is tried again.
const retryInterval = time.Second

// Config says what to watch, and where to record it.
type Config struct {
	Tree *tree.Tree
	// Around is as much of the file system around the tree as can be reached. It tells
	// where a directory that is outside now may have been.
	Around   *tree.Tree
	State    format.FID // the state directory, if it is on this file system
	Log      *changelog.Log
	Filesets *fileset.Registry
	// Notify is told of losses, in a sentence.
	Notify func(text string)
}

// Watcher records what a Group reports. It is safe for concurrent use.
type Watcher struct {
	cfg      Config
	source   *source
	stopped  chan struct{} // ends the flushing in the background
	flushing sync.WaitGroup

	// mu guards what follows, and the group's mark. It is held while the Reconciler records.
	mu         lockorder.Mutex[lockorder.WatchRound]
	group      *Group
	reconciler *reconcile.Reconciler
	closed     bool
}

// Start begins to read a group, which stays the caller's. Nothing comes before Want.
func Start(g *Group, cfg Config) (*Watcher, error) {
	w := &Watcher{cfg: cfg, group: g, stopped: make(chan struct{})}
	begin := w.beginReading
	if g.inherited != nil {
		begin = w.resume
	}
	if err := begin(); err != nil {
		return nil, err
	}
	w.flushing.Go(w.run)
	return w, nil
}

func (w *Watcher) beginReading() error {
	source, err := newSource(w.group, w.cfg.Tree)
	if err != nil {
		return err
	}
	w.source = source
	w.reconciler = newReconciler(w.cfg, source, w.group.detail)
	source.start()
	return nil
}

// Want makes the kernel report what entries of these types take, before it returns.
// It must follow each change to the filesets too.
func (w *Watcher) Want(wanted format.Mask) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return nil
	}
	events := w.group.detail.eventsFor(wanted)
	if w.group.marked == 0 && events != 0 {
		w.reconciler.Begin()
		w.group.ignoreOwnMount(w.cfg.Tree.FD())
		w.group.ignoreOwnMount(w.cfg.Around.FD())
	}
	if err := w.group.setMark(events); err != nil {
		return explain(err)
	}
	if events == 0 {
		w.group.unmarkMounts()
		w.reconciler.Discard()
		w.cfg.Log.SetBehind(0)
		return nil
	}
	return w.reconciler.UpdateMembers()
}

// run flushes whenever events have arrived, until it is stopped.
func (w *Watcher) run() {
	for {
		var retry <-chan time.Time
		if llog.IsFull(w.Flush()) {
			retry = time.After(retryInterval)
		}
		select {
		case <-w.source.arrived:
		case <-retry:
		case <-w.stopped:
			return
		}
	}
}

// Flush records every operation that finished before the call, or a gap for it. It fails
// while the log refuses entries.
func (w *Watcher) Flush() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return nil
	}
	if w.group.marked == 0 { // Nobody wants what the mark has left behind.
		w.reconciler.Discard()
		return nil
	}
	err := w.reconciler.Flush()
	if w.reconciler.HasBacklog() {
		w.source.announce()
	}
	return err
}

// Close records what is left. If it could not, it returns the time since which
// changes are missing from the log, and otherwise 0.
func (w *Watcher) Close() (unrecorded format.Time) {
	close(w.stopped)
	w.source.stop()
	w.flushing.Wait()
	err := w.Flush()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closed = true
	w.reconciler.Discard()
	if err != nil {
		return w.reconciler.Recorded()
	}
	return 0
}

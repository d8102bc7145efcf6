package mount

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/mutate"
	"github.com/llfeed/llfeed/internal/tree"
)

// writeDelay is how long a write's entry is held back, and the least time between two.
const writeDelay = time.Second

// writeTracker makes the entries of writes. It holds each back, so that one entry covers many
// writes and has the attributes after them. Meanwhile the writer's intent stands for it: should
// the server or the machine die, recovery makes the entry from that.
type writeTracker struct {
	log      *changelog.Log
	mutator  *mutate.Mutator
	events   *eventBuilder
	recorder *recorder
	guard    *peerGuard
	undo     *undoHooks

	// pathChanges counts the changes that may have moved any open file.
	pathChanges atomic.Uint64

	mu     sync.Mutex               // guards dirty and timing
	dirty  map[*nodes.File]struct{} // the files with changes that have no entry yet
	timing bool                     // run has a timer, or is about to set one
	wake   chan struct{}
}

// intentVersion changes whenever the consumers of an open file may have. It is never 0.
func (w *writeTracker) intentVersion() uint64 { return 1 + w.log.Generation() + w.pathChanges.Load() }

// expireAllIntents makes every writer renew its intent before it writes again.
func (w *writeTracker) expireAllIntents() { w.pathChanges.Add(1) }

// expireIntents is expireAllIntents for the writers of one node, whose lock it needs.
func expireIntents(n *nodes.Node) {
	for _, f := range n.Writers {
		f.IntentVersion = 0
	}
}

// intentStep returns the step that gives a writer a new intent. like is another event of that
// file, or nil; st is as for eventBuilder.onFile.
func (w *writeTracker) intentStep(f *nodes.File, like *changelog.Event, st *tree.File) changelog.Step {
	step := changelog.Step{Settles: f.Intent}
	if like == nil {
		like = w.events.onFile(format.TypeClose, f, st)
	}
	f.IntentVersion = w.intentVersion()
	if like != nil {
		ev := *like
		ev.Type = format.TypeClose
		step.Event = &ev
		step.Opens = &f.Intent
	}
	return step
}

func (w *writeTracker) renewIntent(f *nodes.File, e edit) error {
	if f.IntentVersion == w.intentVersion() {
		return nil
	}
	need := llog.NeedOrdinary
	if e.frees {
		need = llog.NeedFreeing
	}
	step := w.intentStep(f, nil, nil)
	if err := w.recorder.record(need, step); err != nil {
		f.IntentVersion = 0
		return err
	}
	if step.Opens == nil {
		f.Intent = 0
	}
	return nil
}

// modify runs a change to an open file's contents, which reports whether it has made one.
func (w *writeTracker) modify(f *nodes.File, e edit, change func() bool) error {
	n := f.Node
	n.Mu.Lock()
	needsPlace := f.IntentVersion != w.intentVersion() || w.undo.active() || w.guard.active()
	if !needsPlace { // Most writes need not take the log's gate.
		defer n.Mu.Unlock()
		return w.modifyLocked(f, e, change)
	}
	n.Mu.Unlock()

	w.recorder.lock(n)
	defer w.recorder.unlock(n)
	if err := w.guard.mayWrite(f); err != nil {
		return err
	}
	if err := w.renewIntent(f, e); err != nil {
		return err
	}
	images := w.undo.fileImages(n, f.Name, f.FD, e)
	return w.mutator.WithImages(actorOf(f.Opener), images, func() error { return w.modifyLocked(f, e, change) })
}

func (w *writeTracker) modifyLocked(f *nodes.File, e edit, change func() bool) error {
	if err := w.log.Err(); err != nil && f.Intent != 0 {
		return err
	}
	if !change() {
		return nil
	}
	w.markDirty(f, e.truncates)
	if e.mapped && !f.Anonymous {
		f.Anonymous = mayBeMappedByOthers(f)
	}
	return nil
}

func mayBeMappedByOthers(f *nodes.File) bool {
	return slices.ContainsFunc(f.Node.Writers, func(other *nodes.File) bool {
		return other.MayWriteMapping() && other.Opener != f.Opener
	})
}

// markDirty notes a change that has no entry. It needs the node's lock.
func (w *writeTracker) markDirty(f *nodes.File, truncated bool) {
	f.Node.Changed = true
	f.Truncated = f.Truncated || truncated
	if f.IsDirty() {
		return
	}
	f.DirtySince = time.Now()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.dirty[f] = struct{}{}
	if !w.timing {
		w.timing = true
		w.wake <- struct{}{}
	}
}

// markClean follows the entry of a file's changes. It needs the node's lock.
func (w *writeTracker) markClean(f *nodes.File) {
	if !f.IsDirty() {
		return
	}
	f.DirtySince = time.Time{}
	f.Truncated = false
	f.Anonymous = false
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.dirty, f)
}

// writeEvent turns another event of a file into its write.
func writeEvent(f *nodes.File, ev changelog.Event) *changelog.Event {
	ev.Type = format.TypeWrite
	if f.Truncated {
		ev.Changed = format.ChangedSize
	}
	if f.Anonymous {
		ev.Caller = format.UnknownCaller()
	}
	return &ev
}

// report makes the entry for a file's changes, if it has any.
func (w *writeTracker) report(f *nodes.File) error {
	if !f.IsDirty() {
		return nil
	}
	lockorder.AssertHeld[lockorder.Gate]()
	lockorder.AssertHeld[lockorder.Node]()
	if ev := w.events.onFile(format.TypeWrite, f, nil); ev != nil {
		if err := w.log.Record(llog.NeedFreeing, changelog.Step{Event: writeEvent(f, *ev)}); err != nil {
			return err
		}
	}
	w.markClean(f)
	return nil
}

// reportEarlier puts a node's writes before the event that follows, unless that
// would take more than an entry a second.
func (w *writeTracker) reportEarlier(n *nodes.Node) {
	for _, f := range n.Writers {
		if f.IsDirty() && time.Since(f.Reported) >= writeDelay {
			f.Reported = time.Now()
			_ = w.report(f) // It stays dirty, and is reported later.
		}
	}
}

// reportBeforeRename reports a node's writes under the path that they were made by.
func (w *writeTracker) reportBeforeRename(n *nodes.Node) (err error) {
	expireIntents(n)
	for _, f := range n.Writers {
		err = cmp.Or(err, w.report(f))
	}
	return err
}

// reportAll reports every file that has been dirty for this long. It needs the log's gate, and
// no node's lock may be held.
func (w *writeTracker) reportAll(age time.Duration) (err error) {
	w.mu.Lock()
	files := slices.Collect(maps.Keys(w.dirty))
	w.mu.Unlock()
	for _, f := range files {
		f.Node.Mu.Lock()
		if time.Since(f.DirtySince) >= age {
			err = cmp.Or(err, w.report(f))
			if age > 0 {
				f.Reported = time.Now()
			}
		}
		f.Node.Mu.Unlock()
	}
	return err
}

// run reports the writes that have been held back for long enough, until ctx ends. It has a
// timer only while files are dirty, so an idle mount sleeps.
func (w *writeTracker) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-w.wake:
		}
		for timing := true; timing; timing = w.keepTiming() {
			select {
			case <-ctx.Done():
				return
			case <-time.After(writeDelay / 4):
			}
			w.log.BeginOperation()
			_ = w.reportAll(writeDelay) // They are tried again, and the volume's status tells of a full log.
			w.log.EndOperation()
		}
	}
}

// keepTiming reports whether any file is dirty. If none is, the next one wakes run.
func (w *writeTracker) keepTiming() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.timing = len(w.dirty) > 0
	return w.timing
}

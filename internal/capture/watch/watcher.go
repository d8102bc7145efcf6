package watch

import (
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/unmerge"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	// slowOperation allows for a file's ctime being set well before its event is queued.
	slowOperation = format.Time(2 * time.Second)
	// retryInterval is how often a full log is tried again.
	retryInterval = time.Second
	// noticeInterval keeps a flood from filling the volume's notices.
	noticeInterval = time.Minute
)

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
	Config
	group   *Group
	inbox   *inbox
	stopped chan struct{}
	workers sync.WaitGroup

	mu      sync.Mutex // held over a round
	closed  bool
	dirs    dirs
	members members
	history unmerge.History          // of a group that has halves
	counted map[format.FID]struct{}  // files whose link count has changed lately
	found   map[format.FID]tree.Link // files that were opened by handle; zero if outside
	ahead   []*event
	batches []batch                        // those whose processes are still needed
	through format.Time                    // the events before this have been taken
	entries [stepsPerWrite]changelog.Event // those of a round's steps, kept off the heap

	// read and position count the events taken and replayed. A directory was judged to
	// be beyond reach when guessedUntil had been read.
	read, position, guessedUntil uint64

	recorded format.Time // every change before this is in the log, or has its gap
	refused  error       // why the log takes no entries, while it does not
	noticed  time.Time
}

// Start begins to read a group, which stays the caller's. Nothing comes before Want.
func Start(g *Group, cfg Config) (*Watcher, error) {
	w := &Watcher{Config: cfg, group: g, stopped: make(chan struct{})}
	w.forget()
	begin := w.beginReading
	if g.inherited != nil {
		begin = w.goOn
	}
	if err := begin(); err != nil {
		return nil, err
	}
	w.workers.Go(w.run)
	return w, nil
}

func (w *Watcher) beginReading() (err error) {
	if w.inbox, err = newInbox(w.group, w.Tree); err == nil {
		w.inbox.start()
	}
	return err
}

// Want makes the kernel report what entries of these types take, before it returns.
// It must follow each change to the filesets too.
func (w *Watcher) Want(wanted format.Mask) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return nil
	}
	events, blind := eventsFor(wanted), w.group.events == 0
	if w.group.detail.halves {
		events = inHalves(events)
	}
	if blind && events != 0 {
		w.inbox.take().release() // What an earlier mark has left.
		w.forget()
		w.advance(format.Now())
		w.group.mute(w.Tree.FD())
		w.group.mute(w.Around.FD())
	}
	if err := w.group.ask(events); err != nil {
		return explain(err)
	}
	if events == 0 {
		w.group.unmute()
		w.forget()
		w.Log.SetBehind(0)
		return nil
	}
	return w.members.update(w.Tree, w.Filesets)
}

// forget drops all that depends on having seen every event.
func (w *Watcher) forget() {
	w.dirs, w.members, w.history = newDirs(), members{}, unmerge.History{}
	w.counted, w.found = map[format.FID]struct{}{}, map[format.FID]tree.Link{}
	w.ahead, w.position, w.guessedUntil = nil, w.read, 0
	w.release(len(w.batches))
}

// release closes the pidfds of the oldest batches.
func (w *Watcher) release(n int) {
	for _, b := range w.batches[:n] {
		b.release()
	}
	w.batches = append(w.batches[:0], w.batches[n:]...)
}

func (w *Watcher) advance(through format.Time) {
	w.recorded = through - slowOperation
	w.Log.SetBehind(w.recorded)
}

func (w *Watcher) run() {
	for {
		var retry <-chan time.Time
		if llog.IsFull(w.Flush()) {
			retry = time.After(retryInterval)
		}
		select {
		case <-w.inbox.arrived:
		case <-retry:
		case <-w.stopped:
			return
		}
	}
}

// Flush records every operation that finished before the call, or a gap for it.
func (w *Watcher) Flush() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return nil
	}
	r := w.newRound()
	through, batches := w.through, len(w.batches)
	switch {
	case w.group.events == 0: // Nobody wants what the mark has left behind.
		w.forget()
		return nil
	case w.refused != nil:
		// A gap takes from the log's reserve, so the next waits until there is room again.
		if w.Log.Err() != nil || !w.Log.Catalog().FillReserve() {
			w.forget()
			return w.refused
		}
		reason := w.refused
		w.refused = nil
		return w.gap(reason, through)
	}
	if r.err == nil {
		r.run()
	}
	if r.err != nil {
		return w.gap(r.err, through)
	}
	w.release(batches)
	w.dirs.trim()
	if w.ahead = r.leftover(); len(w.ahead) > 0 {
		w.inbox.announce()
	}
	w.advance(through)
	return nil
}

// gap gives up on the events that have been taken. While the log refuses entries,
// Flush fails, which keeps the rescan from ending the gap.
func (w *Watcher) gap(cause error, through format.Time) error {
	w.forget()
	reason := reasonOf(cause)
	// The rescan must find a member that was replaced meanwhile.
	if err := w.members.update(w.Tree, w.Filesets); err != nil {
		slog.Error("a fileset may have lost a member that was replaced", "error", err)
	}
	if err := w.Log.GapForAll(w.recorded, reason); err != nil {
		w.refused = errors.Join(w.refused, err)
	}
	if time.Since(w.noticed) > noticeInterval {
		w.noticed = time.Now()
		w.Notify(reason + "; feeds got a gap and a rescan")
	}
	if w.refused == nil {
		w.advance(through)
	}
	return w.refused
}

func reasonOf(cause error) string {
	if llog.IsFull(cause) {
		return "the log's disk was full"
	}
	return cause.Error()
}

// Close records what is left. If it could not, it returns the time since which
// changes are missing from the log, and otherwise 0.
func (w *Watcher) Close() (unrecorded format.Time) {
	close(w.stopped)
	w.inbox.stop()
	w.workers.Wait()
	err := w.Flush()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closed = true
	w.forget()
	if err != nil {
		return w.recorded
	}
	return 0
}

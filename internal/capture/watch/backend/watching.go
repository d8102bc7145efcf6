package backend

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/capture/watch"
	"github.com/llfeed/llfeed/internal/handover"
)

// watching is the capture.Capture of a running watch.
type watching struct {
	host    capture.Host
	parts   capture.Parts
	watcher *watch.Watcher
	anchor  *watch.Anchor
	closed  chan struct{}
}

// askForEvents includes those of aborted feeds, since the rescan that resumes one begins at once.
func (w *watching) askForEvents() error {
	var wanted format.Mask
	for _, c := range w.parts.Consumers() {
		wanted |= c.Policy.Mask
	}
	return w.watcher.Want(wanted | w.parts.Log.Wanted())
}

func (w *watching) Redefined() error {
	err := w.askForEvents()
	if err != nil { // A feed would miss events and never know. After a new start it has a gap.
		go w.host.Abandon(err)
	}
	return err
}

func (w *watching) Flush() error { return w.watcher.Flush() }

func (w *watching) Barrier() { _ = w.Flush() } // Status tells of a log that takes nothing.

// Look has nothing to do, as nothing goes around a watch, and what it loses becomes a gap.
func (w *watching) Look() {}

func (w *watching) Problems() []string { return nil }

func (w *watching) CheckRestart(string) error { return nil }

func (w *watching) KnownFiles() uint64 { return 0 }

func (w *watching) Suspend(state *handover.State) error {
	state.Watch = w.watcher.Suspend(state.Passed())
	return nil
}

func (w *watching) Detach(bool) error { return nil }

func (w *watching) Close() (unrecorded format.Time) {
	close(w.closed)
	w.anchor.Close()
	return w.watcher.Close()
}

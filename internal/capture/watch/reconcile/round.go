package reconcile

import (
	"cmp"

	"github.com/llfeed/llfeed/internal/tree"
)

// round holds the parts that record the events up to one moment, in one allocation. Each
// part points only to those above it here, except that the locator can call the replayer.
type round struct {
	failure   failure
	writer    writer
	inspector inspector
	inferrer  inferrer
	timeline  timeline
	locator   locator
	verifier  verifier
	reporter  reporter
	uses      useReporter
	view      view
	inferred  inferredReplayer
	replayer  replayer
}

// newRound takes the look-ahead of the round before, and all that has come since.
func newRound(cfg *Config, in *intake, known *knowledge, buffer *entryBuffer) *round {
	r := &round{}
	r.writer = writer{log: cfg.Log, failure: &r.failure, buffer: buffer}
	r.inspector = inspector{tree: cfg.Tree, fs: cfg.FileSystem, failure: &r.failure, found: known.found}
	r.inferrer = inferrer{intake: in, inspector: &r.inspector, history: &known.history}
	r.timeline = timeline{source: in, failure: &r.failure, progress: &known.progress}
	if cfg.WithoutRename {
		r.timeline.source = &r.inferrer
	}
	r.locator = locator{
		layout: &cfg.Layout, failure: &r.failure, inspector: &r.inspector, timeline: &r.timeline,
		creator: &r.replayer, queue: cfg.Queue, dirs: &known.dirs, progress: &known.progress,
	}
	r.verifier = verifier{inspector: &r.inspector, timeline: &r.timeline, locator: &r.locator}
	r.reporter = reporter{
		log: cfg.Log, filesets: cfg.Filesets, failure: &r.failure, writer: &r.writer,
		inspector: &r.inspector, timeline: &r.timeline, locator: &r.locator, known: known,
	}
	r.uses = useReporter{
		log: cfg.Log, failure: &r.failure, inspector: &r.inspector, timeline: &r.timeline,
		locator: &r.locator, reporter: &r.reporter, inferred: cfg.WithoutRename,
	}
	r.view = view{
		failure: &r.failure, timeline: &r.timeline, locator: &r.locator, reporter: &r.reporter,
		uses: &r.uses, known: known, inferred: cfg.WithoutRename,
	}
	r.inferred = inferredReplayer{
		failure: &r.failure, timeline: &r.timeline, locator: &r.locator, reporter: &r.reporter,
		view: &r.view, known: known,
	}
	r.replayer = replayer{
		failure: &r.failure, inspector: &r.inspector, timeline: &r.timeline, reporter: &r.reporter,
		uses: &r.uses, view: &r.view, inferred: &r.inferred, known: known,
	}
	r.timeline.begin(known.ahead)
	return r
}

// run records the round's events. An error means that they need a gap.
func (r *round) run() error {
	if r.failure.happened() {
		return r.failure.err
	}
	var doubted []*file
	if !r.view.inferred { // Inferred events have been checked against the tree already.
		doubted = r.verifier.verify()
	}
	r.replayer.replayAll(doubted)
	r.writer.flush()
	return r.failure.err
}

// failure is the first reason why a round must become a gap. The parts note it here instead
// of returning it. They may go on for a moment, but no further entry is accepted.
type failure struct{ err error }

func (f *failure) happened() bool { return f.err != nil }

// set fails the round, unless err is nil.
func (f *failure) set(err error) { f.err = cmp.Or(f.err, err) }

// setUnlessAbsent fails the round, unless err is nil or only says that a file is gone.
func (f *failure) setUnlessAbsent(err error) {
	if err != nil && !tree.IsAbsent(err) {
		f.set(err)
	}
}

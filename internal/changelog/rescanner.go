package changelog

import (
	"context"
	"log/slog"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	rescanRetry = 2 * time.Second
	// maxRevisits bounds the memory of a rescan; beyond it, the rescan starts again.
	maxRevisits = 1 << 16
	// maxRevisitRounds is how often a rescan revisits renamed files before it pauses operations to finish.
	maxRevisitRounds = 8
)

// rescanState is what the rescanner shares with operations and with waiting readers.
type rescanState struct {
	due signal // a gap has opened; it needs no lock

	// renamed holds names that were given during the scan, and may have taken something from
	// where it had yet to look to where it had been. It is nil while no scan runs.
	renamed map[tree.Link]struct{}
	changed chan struct{} // closed when a rescan may have ended; nil if nobody waits
	failed  error         // of the latest attempt
}

// noteRename notes the names that a rename gives, whether or not a consumer wants its entry.
func (s *rescanState) noteRename(e *format.Entry) {
	renamed := e.Type == format.TypeRename && e.Result == 0
	if !renamed || s.renamed == nil || len(s.renamed) > maxRevisits {
		return
	}
	s.renamed[linkOf(e)] = struct{}{}
	if e.Flags&format.FlagExchange != 0 {
		s.renamed[oldLinkOf(e)] = struct{}{}
	}
}

// takeRenamed returns the names that have been noted, and begins to note more.
func (s *rescanState) takeRenamed() map[tree.Link]struct{} {
	renamed := s.renamed
	s.renamed = map[tree.Link]struct{}{}
	return renamed
}

// nextChange returns a channel that the next announce closes.
func (s *rescanState) nextChange() <-chan struct{} {
	if s.changed == nil {
		s.changed = make(chan struct{})
	}
	return s.changed
}

// announce wakes those who wait for the end of a rescan, so that they look again.
func (s *rescanState) announce() {
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

// rescanner closes gaps in the background, while operations go on.
type rescanner struct {
	ctx       context.Context
	mu        *logMutex
	gate      *gate
	tree      *tree.Tree
	writer    *writer
	consumers *consumerSet
	audience  *audience
	state     *rescanState
}

func (r *rescanner) loop(capture Capture) {
	var retry time.Duration // 0 waits for the next gap
	for r.state.due.await(r.ctx, retry) {
		err := r.rescan(capture)
		if r.ctx.Err() != nil {
			return
		}
		r.finish(err)
		retry = 0
		if err != nil {
			retry = rescanRetry
		}
	}
}

// finish notes how an attempt has ended.
func (r *rescanner) finish(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err != nil && r.state.failed == nil {
		slog.Error("a rescan failed, and will be tried again", "error", err)
	}
	r.state.renamed = nil
	r.state.failed = err
	r.state.announce()
}

// newScan returns a scan that is for no consumer yet.
func (r *rescanner) newScan(report func(*Event, []target)) *scan {
	return &scan{
		ctx: r.ctx, gate: r.gate, tree: r.tree, writer: r.writer, audience: r.audience,
		since: map[*Consumer]format.Time{}, report: report,
	}
}

// rescan closes the gaps that are open now, all with one scan.
func (r *rescanner) rescan(capture Capture) error {
	s := r.newScan(func(ev *Event, targets []target) { r.writer.addEntry(targets, &ev.Entry, 0) })
	gaps := map[*Consumer]uint64{}
	r.mu.Lock()
	for _, c := range r.consumers.all {
		if c.pos.Rescanning {
			s.since[c] = c.pos.Unseen
			gaps[c] = c.pos.Gaps
		}
	}
	r.state.takeRenamed()
	r.mu.Unlock()
	if len(gaps) == 0 {
		return nil
	}
	if err := s.everything(); err != nil {
		return err
	}
	if err := r.revisit(s, capture); err != nil {
		return err
	}
	return r.writer.write(llog.NeedVital, func() {
		for c, count := range gaps {
			// A later gap waits for a scan that begins after it.
			if c.pos.Rescanning && c.pos.Gaps == count && !c.removed {
				r.writer.addFor(c, r.writer.adminEntry(c, format.EventGapEnd))
			}
		}
	})
}

// revisit scans what was renamed during the scan. Each round is shorter than the
// one before; a last one, with operations paused, leaves nothing to slip past.
func (r *rescanner) revisit(s *scan, capture Capture) error {
	for round := 0; ; round++ {
		if err := capture.Flush(); err != nil {
			return err
		}
		r.gate.lock.Lock()
		r.mu.Lock()
		renamed := r.state.takeRenamed()
		r.mu.Unlock()
		if round >= maxRevisitRounds || len(renamed) == 0 {
			s.paused = true
			err := s.links(renamed)
			r.gate.lock.Unlock()
			return err
		}
		r.gate.lock.Unlock()
		if err := s.links(renamed); err != nil {
			return err
		}
	}
}

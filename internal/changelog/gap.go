package changelog

import (
	"context"
	"log/slog"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	rescanRetry = 2 * time.Second
	// maxRevisits bounds the memory of a rescan; beyond it, the rescan starts again.
	maxRevisits = 1 << 16
)

// scans is the state of rescanning, guarded by the log's mu.
type scans struct {
	due     signal
	running bool
	// renamed holds names that were given during the scan, and may have taken
	// something from where it had yet to look to where it had been.
	renamed   map[tree.Link]struct{}
	explained map[format.FID]struct{} // what recovery has reported
	changed   chan struct{}           // closed when a rescan may have ended
	failed    error
}

// follow notes the names that an event gives, whether or not a consumer wants it.
func (s *scans) follow(e *format.Entry) {
	if !s.running || e.Type != format.TypeRename || e.Result != 0 || len(s.renamed) > maxRevisits {
		return
	}
	s.renamed[tree.Link{Parent: e.Parent, Name: tree.Base(e.Path)}] = struct{}{}
	if e.Flags&format.FlagExchange != 0 {
		s.renamed[tree.Link{Parent: e.OldParent, Name: tree.Base(e.OldPath)}] = struct{}{}
	}
}

func (s *scans) explain(fids ...format.FID) {
	if s.explained == nil {
		s.explained = map[format.FID]struct{}{}
	}
	for _, fid := range fids {
		s.explained[fid] = struct{}{}
	}
}

func (s *scans) announce() {
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

func (l *Log) addGap(c *Consumer, since format.Time, reason string) {
	e := l.adminEntry(c, format.EventGap)
	if e.Since, e.Reason = since, reason; c.pos.Aborted {
		e.Since = min(since, c.pos.Unseen)
	}
	l.addFor(c, e)
	l.scans.due.raise()
}

// GapForAll tells every consumer that changes since this time went unseen. A rescan follows.
func (l *Log) GapForAll(since format.Time, reason string) error {
	return l.write(llog.NeedVital, func() {
		for _, c := range l.consumers {
			if !c.pos.Aborted {
				l.addGap(c, since, reason)
			}
		}
	})
}

// Rescan reports all of a consumer's files to it, between a gap and its end.
func (l *Log) Rescan(c *Consumer) error {
	if l.Position(c).Aborted {
		return format.Errorf(syscall.EINVAL, "feed %s is aborted: run 'lfs feed resume' first", format.Quote(c.Name))
	}
	return l.reopen(c, 0, "a rescan was asked for")
}

// Resume restarts an aborted consumer with a gap. It belongs inside Redefine.
func (l *Log) Resume(c *Consumer) error {
	if !l.Position(c).Aborted {
		return nil
	}
	return l.reopen(c, format.Now(), "the feed was aborted")
}

func (l *Log) reopen(c *Consumer, since format.Time, reason string) error {
	if err := l.write(llog.NeedOrdinary, func() { l.addGap(c, since, reason) }); err != nil {
		return err
	}
	return l.Commit()
}

// Drain returns the number of the consumer's last entry, once everything done
// before the call has committed and a rescan under way has ended.
func (l *Log) Drain(ctx context.Context, c *Consumer) (format.Seq, error) {
	if err := l.capture.Flush(); err != nil && !llog.IsFull(err) {
		return 0, err
	}
	for {
		l.mu.Lock()
		done, failed := !c.pos.Rescanning || c.removed || l.failed.Load(), l.scans.failed != nil
		if l.scans.changed == nil {
			l.scans.changed = make(chan struct{})
		}
		changed := l.scans.changed
		l.mu.Unlock()
		// A rescan that waits for disk space may be waiting for this very reader.
		if done || failed {
			err := l.Commit()
			return l.Visible(c), err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	}
}

func (l *Log) scanLoop() {
	for retry := time.Duration(0); l.await(l.scans.due, retry); {
		err := l.rescan()
		if l.ctx.Err() != nil {
			return
		}
		l.mu.Lock()
		if retry = 0; err != nil {
			if retry = rescanRetry; l.scans.failed == nil {
				slog.Error("a rescan failed, and will be tried again", "error", err)
			}
		}
		l.scans.running, l.scans.renamed, l.scans.failed = false, nil, err
		l.scans.announce()
		l.mu.Unlock()
	}
}

// rescan closes the gaps that are open now, all with one scan.
func (l *Log) rescan() error {
	s := l.newScan()
	s.report = func(ev *Event, targets []target) { l.addEntry(targets, &ev.Entry, 0) }
	gaps := map[*Consumer]uint64{}
	l.mu.Lock()
	for _, c := range l.consumers {
		if c.pos.Rescanning {
			s.since[c], gaps[c] = c.pos.Unseen, c.pos.Gaps
		}
	}
	l.scans.running, l.scans.renamed = true, map[tree.Link]struct{}{}
	l.mu.Unlock()
	if len(gaps) == 0 {
		return nil
	}
	if err := s.roots(); err != nil {
		return err
	}
	if err := l.revisit(s); err != nil {
		return err
	}
	return l.write(llog.NeedVital, func() {
		for c, count := range gaps {
			// A later gap waits for a scan that begins after it.
			if c.pos.Rescanning && c.pos.Gaps == count && !c.removed {
				l.addFor(c, l.adminEntry(c, format.EventGapEnd))
			}
		}
	})
}

// revisit scans what was renamed during the scan. Each round is shorter than the
// one before; a last one, with operations held off, leaves nothing to slip past.
func (l *Log) revisit(s *scan) error {
	for round := 0; ; round++ {
		if err := l.capture.Flush(); err != nil {
			return err
		}
		l.PauseOperations()
		l.mu.Lock()
		renamed := l.scans.renamed
		l.scans.renamed = map[tree.Link]struct{}{}
		l.mu.Unlock()
		if s.gated = round >= 8 || len(renamed) == 0; s.gated {
			defer l.ResumeOperations()
			return s.links(renamed)
		}
		l.ResumeOperations()
		if err := s.links(renamed); err != nil {
			return err
		}
	}
}

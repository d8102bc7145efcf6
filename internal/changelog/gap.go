package changelog

// A gap entry tells a consumer that changes since some time may have gone unseen. A rescan then
// reports the consumer's files that have changed since, and an entry ends the gap.

import (
	"context"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/lockorder"
)

// GapForAll tells every consumer that changes since this time went unseen. A rescan follows.
func (l *Log) GapForAll(since format.Time, reason string) error {
	return l.writer.write(llog.NeedVital, func() {
		for _, c := range l.consumers.all {
			if !c.pos.Aborted {
				l.writer.addGap(c, since, reason)
			}
		}
	})
}

// Rescan reports all of a consumer's files to it, between a gap and its end.
func (l *Log) Rescan(c *Consumer) error {
	if l.Position(c).Aborted {
		return format.Errorf(syscall.EINVAL, "feed %s is aborted: run 'lfs feed resume' first", format.Quote(c.Name))
	}
	if err := l.writer.writeGap(c, 0, "a rescan was asked for"); err != nil {
		return err
	}
	return l.Commit()
}

// Resume restarts an aborted consumer with a gap. It belongs inside Redefine.
func (l *Log) Resume(c *Consumer) error {
	lockorder.AssertHeldAlone[lockorder.Gate]()
	if !l.Position(c).Aborted {
		return nil
	}
	if err := l.writer.writeGap(c, format.Now(), "the feed was aborted"); err != nil {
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
		// A rescan that has failed for lack of space may be waiting for this very reader.
		hopeless := c.removed || l.appender.failed.Load() || l.rescans.failed != nil
		waiting := c.pos.Rescanning && !hopeless
		changed := l.rescans.nextChange()
		l.mu.Unlock()
		if !waiting {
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

// writeGap opens a gap that someone has asked for, so a full disk may refuse it.
func (w *writer) writeGap(c *Consumer, since format.Time, reason string) error {
	return w.write(llog.NeedOrdinary, func() { w.addGap(c, since, reason) })
}

func (w *writer) addGap(c *Consumer, since format.Time, reason string) {
	if c.pos.Aborted {
		since = min(since, c.pos.Unseen)
	}
	e := w.adminEntry(c, format.EventGap)
	e.Since = since
	e.Reason = reason
	w.addFor(c, e)
	w.rescans.due.raise()
}

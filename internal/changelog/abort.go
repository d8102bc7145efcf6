package changelog

// An aborted consumer gets one last entry that says so, and then none until it is resumed.
// What it has stays readable.

import (
	"fmt"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
)

// EnforceAbortSize aborts a consumer that has more entries than its abort size,
// counting only those up to seq. One with no reader is aborted as they are written.
func (l *Log) EnforceAbortSize(c *Consumer, seq format.Seq) error {
	if !l.Position(c).exceeds(c.Policy.AbortSize, seq) {
		return nil
	}
	return l.writer.abort(c, abortSizeReason(c))
}

// overflows reports whether the consumer's latest entry is to abort it at once.
func (c *Consumer) overflows() bool {
	return !c.attached && !c.pos.Aborted && c.pos.exceeds(c.Policy.AbortSize, c.pos.Last)
}

func abortSizeReason(c *Consumer) string {
	return fmt.Sprintf("more entries were unconsumed than its abort size of %d", c.Policy.AbortSize)
}

// abort aborts a consumer, unless it is aborted or removed already.
func (w *writer) abort(c *Consumer, reason string) error {
	return w.write(llog.NeedVital, func() {
		if !c.pos.Aborted && !c.removed {
			w.addAbort(c, reason)
		}
	})
}

func (w *writer) addAbort(c *Consumer, reason string) {
	e := w.adminEntry(c, format.EventAborted)
	e.Reason = reason
	e.Since = w.horizon.now()
	w.addFor(c, e)
	w.aborts++
	name := format.Quote(c.Name)
	notice := fmt.Sprintf("feed %s was aborted: %s; 'lfs feed resume %s' restarts it", name, reason, name)
	w.batch.notices = append(w.batch.notices, notice)
}

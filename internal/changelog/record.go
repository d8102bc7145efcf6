package changelog

import (
	"fmt"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
)

// Intent is a record of an operation that may be under way. 0 is none.
type Intent llog.Address

// WriterMask selects the consumers of a writer's intent.
const WriterMask = format.MaskWrite | format.MaskOpen

// Step is one part of what an operation records.
type Step struct {
	// Event is recorded for the consumers that want it. It may be nil.
	Event *Event
	// Settles is an intent that is no longer needed.
	Settles Intent
	// Opens, if set, makes Event an intent, and receives it; 0 if nobody wants it.
	// An intent to close stands for a file that is open for writing.
	Opens *Intent
}

// Intend records that an operation is about to happen. If it fails, the
// operation must be refused.
func (l *Log) Intend(ev *Event) (intent Intent, err error) {
	step := Step{Event: ev, Opens: &intent}
	switch {
	case ev.Type == format.TypeUnlink:
		err = l.intendDeletion(step)
	case ev.Changed&format.ChangedSize != 0:
		err = l.Record(llog.NeedFreeing, step)
	case ev.Type == format.TypeAdmin:
		err = l.Record(llog.NeedVital, step)
	default:
		err = l.Record(llog.NeedOrdinary, step)
	}
	return intent, err
}

// Finish records the outcome of operations that cannot be taken back. If it
// fails, which a full disk never makes it, the log has failed, and recovery will
// settle their intents.
func (l *Log) Finish(steps ...Step) error { return l.Record(llog.NeedVital, steps...) }

// Record writes all of the steps or none.
func (l *Log) Record(need llog.Need, steps ...Step) error {
	var records, intents int
	err := l.write(need, func() {
		for _, step := range steps {
			l.addStep(step)
		}
		records, intents = l.writer.batch.Len(), len(l.writer.opened)
	})
	switch {
	case err != nil || !l.cfg.Sync || records == 0:
		return err
	case records == intents:
		err = l.syncLog()
	default:
		err = l.Commit()
	}
	if llog.IsFull(err) { // The records stand, and a gap would cover their loss.
		return l.distrustRun()
	}
	return err
}

func (l *Log) addStep(step Step) {
	ev := step.Event
	switch {
	case ev == nil:
		l.writer.addSettled(step.Settles)
	case step.Opens == nil:
		ev.Time = 0 // The intent's time would be before changes that the entry reports.
		l.addEntry(l.audience(ev, ev.Mask()), &ev.Entry, step.Settles)
	default:
		mask := ev.Mask()
		if ev.Type == format.TypeClose {
			mask = WriterMask
		}
		if targets := l.audience(ev, mask); len(targets) > 0 {
			ev.Time = l.writer.time()
			l.writer.addIntent(targets, &ev.Entry, step.Opens)
		} else {
			*step.Opens = 0
		}
		l.writer.addSettled(step.Settles)
	}
}

func (l *Log) adminEntry(c *Consumer, event format.Event) *format.Entry {
	return &format.Entry{
		Type: format.TypeAdmin, Event: event, Subject: c.Name, Caller: format.UnknownCaller(),
		Path: l.cfg.Tree.Dir, FID: l.cfg.Tree.Root,
	}
}

// addFor adds an entry for one consumer, whatever its mask.
func (l *Log) addFor(c *Consumer, e *format.Entry) {
	l.addEntry([]target{{consumer: c, id: c.ID}}, e, 0)
}

func abortSizeReason(c *Consumer) string {
	return fmt.Sprintf("more entries were unconsumed than its abort size of %d", c.Policy.AbortSize)
}

func (l *Log) addAbort(c *Consumer, reason string) {
	e := l.adminEntry(c, format.EventAborted)
	e.Reason, e.Since = reason, l.horizon()
	l.addFor(c, e)
	l.stats.Aborts++
	name := format.Quote(c.Name)
	l.writer.notices = append(l.writer.notices, fmt.Sprintf("feed %s was aborted: %s; 'lfs feed resume %s' restarts it", name, reason, name))
}

// abort stops recording for a consumer. What it has stays readable.
func (l *Log) abort(c *Consumer, reason string) error {
	return l.write(llog.NeedVital, func() {
		if !c.pos.Aborted && !c.removed {
			l.addAbort(c, reason)
		}
	})
}

// EnforceAbortSize aborts a consumer that has more entries than its abort size,
// counting only those up to seq. One with no reader is aborted as they are written.
func (l *Log) EnforceAbortSize(c *Consumer, seq format.Seq) error {
	pos := l.Position(c)
	if from := max(pos.Acked, pos.Exempt); c.Policy.AbortSize == 0 || min(seq, pos.Last) <= from+format.Seq(min(c.Policy.AbortSize, 1<<62)) {
		return nil
	}
	return l.abort(c, abortSizeReason(c))
}

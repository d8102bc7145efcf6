package changelog

import (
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
		err = l.recorder.intendDeletion(step)
	case ev.Changed&format.ChangedSize != 0:
		err = l.recorder.record(llog.NeedFreeing, step)
	case ev.Type == format.TypeAdmin:
		err = l.recorder.record(llog.NeedVital, step)
	default:
		err = l.recorder.record(llog.NeedOrdinary, step)
	}
	return intent, err
}

// Finish records the outcome of operations that cannot be taken back. If it
// fails, which a full disk never makes it, the log has failed, and recovery will
// settle their intents.
func (l *Log) Finish(steps ...Step) error { return l.recorder.record(llog.NeedVital, steps...) }

// Record writes all of the steps or none.
func (l *Log) Record(need llog.Need, steps ...Step) error { return l.recorder.record(need, steps...) }

// recorder writes the intents and outcomes of operations, as durably as the volume asks for.
type recorder struct {
	sync      bool // Config.Sync
	catalog   *llog.Catalog
	audience  *audience
	appender  *appender
	run       *runFile
	writer    *writer
	committer *committer
	reclaimer *reclaimer
}

func (r *recorder) record(need llog.Need, steps ...Step) error {
	var records, intents int
	err := r.writer.write(need, func() {
		for _, step := range steps {
			r.addStep(step)
		}
		records = r.writer.batch.records.Len()
		intents = len(r.writer.batch.intents)
	})
	if err != nil || !r.sync || records == 0 {
		return err
	}
	if records == intents {
		err = r.appender.sync()
	} else {
		err = r.committer.commit()
	}
	if llog.IsFull(err) { // The records stand, and a gap would cover their loss.
		return r.run.withdraw()
	}
	return err
}

func (r *recorder) addStep(step Step) {
	ev := step.Event
	switch {
	case ev == nil:
		r.writer.addSettled(step.Settles)
	case step.Opens == nil:
		ev.Time = 0 // The intent's time would be before changes that the entry reports.
		r.writer.addEntry(r.audience.of(ev, ev.Mask()), &ev.Entry, step.Settles)
	default:
		r.addIntent(ev, step.Opens)
		r.writer.addSettled(step.Settles)
	}
}

func (r *recorder) addIntent(ev *Event, result *Intent) {
	mask := ev.Mask()
	if ev.Type == format.TypeClose {
		mask = WriterMask
	}
	targets := r.audience.of(ev, mask)
	if len(targets) == 0 {
		*result = 0
		return
	}
	r.writer.addIntent(targets, &ev.Entry, result)
}

// intendDeletion is Intend for what must work on a full disk, as it is the way to empty one.
// It tries the reserve, then the space of what has been consumed, and lastly memory.
func (r *recorder) intendDeletion(step Step) error {
	if !r.catalog.Holding() {
		try := func() error { return r.record(llog.NeedDeleting, step) }
		if err := try(); !llog.IsFull(err) {
			return err
		}
		if err := r.reclaimer.retryAfterReclaiming(try); !llog.IsFull(err) {
			return err
		}
	}
	if err := r.run.withdraw(); err != nil {
		return err
	}
	return r.record(llog.NeedDeletingAnyway, step)
}

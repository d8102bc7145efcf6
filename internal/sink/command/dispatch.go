package command

import (
	"cmp"
	"context"
	"os"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/sink"
)

// outcome is how a task ended.
type outcome struct {
	task   *task
	found  []*task
	record string // the file in which it was set aside
	err    error  // it is still to be done
}

// dispatch keeps the jobs busy. After a failure it starts nothing more, but lets
// the running commands end.
func (r *runner) dispatch(ctx context.Context, s *sink.Session) (err error) {
	waits, stopWaiting := context.WithCancel(ctx)
	defer stopWaiting()
	w := worker{
		opts: &r.opts, source: r.source, program: r.program, state: r.state, memory: r.memory,
		session: s, waits: waits,
	}
	outcomes := make(chan outcome)
	batches := s.Batches
	read := s.Info.AckedSeq
	acked := s.Info.AckedSeq
	for running := 0; ; {
		for ; err == nil && ctx.Err() == nil && running < r.opts.Jobs; running++ {
			t := r.queue.take()
			if t == nil {
				break
			}
			go func() { outcomes <- w.do(ctx, t) }()
		}
		done := r.queue.doneThrough(read)
		if done > acked {
			acked = done
			err = cmp.Or(err, r.acknowledge(s, done))
		}
		err = cmp.Or(err, ctx.Err())
		if err != nil {
			stopWaiting()
		}
		input := batches
		tooFarAhead := len(r.queue.tasks) >= lookAhead || read-done >= lookAhead
		if err != nil || tooFarAhead {
			input = nil
		}
		if running == 0 && input == nil {
			return err
		}
		select {
		case entries, more := <-input:
			if !more {
				batches = nil
				err = s.Err()
			}
			for i := range entries {
				read = entries[i].Seq
				r.admit(&entries[i])
			}
		case o := <-outcomes:
			running--
			err = cmp.Or(err, r.conclude(o))
		}
	}
}

func (r *runner) acknowledge(s *sink.Session, done format.Seq) error {
	if m := r.memory.crashCopy(done); m != nil {
		if err := r.state.remember(m); err != nil {
			return err
		}
	}
	r.memory.forget(done)
	return s.Ack(done)
}

// admit queues the tasks of an entry, unless an earlier session has.
func (r *runner) admit(e *format.Entry) {
	if r.taken.Repeats(e) {
		return
	}
	if r.taken.Rewinds(e) {
		r.restart(r.memory.Feed)
	}
	if missed := r.taken.Missed(e.Seq); missed > 0 {
		r.source.Notef("%d entries before entry %d expired or were damaged; 'lfs feed rescan' reports every file again",
			missed, e.Seq)
	}
	r.taken = sink.PositionOf(e)
	r.queue.tasks = append(r.queue.tasks, r.tasksOf(e)...)
}

// conclude takes a task off the queue if it is done. The record of an entry that was set aside
// goes once all of its tasks have succeeded or have records of their own.
func (r *runner) conclude(o outcome) error {
	if o.err != nil {
		r.queue.release(o.task)
		return o.err
	}
	r.queue.replace(o.task, o.found)
	if o.record != "" {
		r.setAside++
	}
	if again := o.task.retry; again != nil && again.file != o.record {
		again.tasks += len(o.found) - 1
		if again.tasks == 0 {
			return stateError(os.Remove(again.file))
		}
	}
	return nil
}

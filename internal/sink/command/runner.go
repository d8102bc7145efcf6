// Package command runs a program for the entries of a feed.
//
// An entry is acknowledged once it and all before it have succeeded, or are set
// aside on disk. So the program runs at least once for each, and again after a crash.
package command

import (
	"cmp"
	"context"
	"os"
	"os/exec"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/sink"
	"github.com/llfeed/llfeed/llapi"
)

// Options say what to run, and how.
type Options struct {
	// Args is the program and its arguments. Each argument {} becomes the path.
	Args           []string
	Stdout, Stderr *os.File
	On             Trigger
	Jobs           int
	Timeout        time.Duration // of one attempt; 0 for none
	Retries        int
	RetryDelay     time.Duration // before the first retry
	// StateDir is where entries are set aside.
	StateDir string
	// RetryAside starts with the entries that were set aside.
	RetryAside bool
}

// runner outlasts its sessions, so that a server's restart repeats no command.
type runner struct {
	Options
	source  sink.Source
	program string
	state   State

	memory   *memory // nil before the first session
	queue    queue
	taken    sink.Position
	setAside int
}

// outcome is how a task ended.
type outcome struct {
	task   *task
	found  []*task
	record string // the file in which it was set aside
	err    error  // it is still to be done
}

// Deliver runs a command for a feed's entries, as sink.Follow describes. A drain
// that sets entries aside ends with EIO.
func Deliver(ctx context.Context, source sink.Source, opts Options) error {
	program, err := exec.LookPath(opts.Args[0])
	if err != nil {
		return format.Errorf(syscall.ENOENT, "command %s: there is no such executable file", format.Quote(opts.Args[0]))
	}
	r := &runner{Options: opts, source: source, program: program, queue: queue{busy: map[format.FID]bool{}}}
	if r.state, err = StateOf(opts.StateDir, source.Volume.Name, source.Feed); err != nil {
		return err
	}
	err = sink.Follow(ctx, source, r.consume)
	if r.memory != nil {
		err = cmp.Or(err, r.state.remember(r.memory))
	}
	if err == nil && source.Drain && r.setAside > 0 {
		return format.Errorf(syscall.EIO, "%s set aside; see 'lfs feed aside %s'", entriesAre(r.setAside), format.Quote(source.Feed))
	}
	return err
}

func (r *runner) begin(feed llapi.FeedInfo) error {
	switch lacking := r.On.lacks(feed.Policy.Mask); {
	case lacking == format.MaskRename && r.On == Finished:
		r.source.Notef("warning: feed %s lacks %v, so files that are renamed into it go unnoticed", format.Quote(feed.Name), lacking)
	case lacking != 0:
		return format.Errorf(syscall.EINVAL, "feed %s does not record what --on asks for; make one whose mask has %v", format.Quote(feed.Name), lacking)
	}
	records, err := r.state.SetAside()
	if err != nil {
		return err
	}
	if r.RetryAside {
		for _, record := range records {
			t := &task{entry: record.Entry, finished: record.finished, retry: &retry{record.File, 1}, former: true}
			r.queue.tasks = append(r.queue.tasks, t)
		}
	} else if len(records) > 0 {
		r.source.Notef("%s set aside from earlier; see 'lfs feed aside %s'", entriesAre(len(records)), format.Quote(feed.Name))
	}
	r.memory = r.state.recall(feed.UUID)
	return nil
}

func (r *runner) consume(ctx context.Context, s *sink.Session) error {
	if r.memory == nil {
		if err := r.begin(s.Info); err != nil {
			return err
		}
	}
	if r.memory.Feed != s.Info.UUID { // What the old feed delivered is still run.
		r.restart(s.Info.UUID)
	}
	r.memory.closeRuns(s.Info.LastSeq)
	return r.dispatch(ctx, s)
}

// restart forgets the numbers of a feed that has been replaced or restored.
func (r *runner) restart(feedUUID string) {
	r.taken = sink.Position{}
	r.memory.reset(feedUUID)
	for _, t := range r.queue.tasks {
		t.former = true
	}
}

// dispatch keeps the jobs busy. After a failure it starts nothing more, but lets
// the running commands end.
func (r *runner) dispatch(ctx context.Context, s *sink.Session) (err error) {
	waits, stopWaiting := context.WithCancel(ctx)
	defer stopWaiting()
	w := worker{runner: r, session: s, waits: waits}
	outcomes, batches := make(chan outcome), s.Batches
	read, acked := s.Info.AckedSeq, s.Info.AckedSeq
	for running := 0; ; {
		for ; err == nil && ctx.Err() == nil && running < r.Jobs; running++ {
			t := r.queue.take()
			if t == nil {
				break
			}
			go func() { outcomes <- w.do(ctx, t) }()
		}
		done := r.queue.doneThrough(read)
		if done > acked {
			acked, err = done, cmp.Or(err, r.acknowledge(s, done))
		}
		input := batches
		if err = cmp.Or(err, ctx.Err()); err != nil {
			stopWaiting()
		}
		if err != nil || len(r.queue.tasks) >= lookAhead || read-done >= lookAhead {
			input = nil
		}
		if running == 0 && input == nil {
			return err
		}
		select {
		case entries, more := <-input:
			if !more {
				batches, err = nil, s.Err()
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
	if m := r.memory.standIn(done); m != nil {
		if err := r.state.remember(m); err != nil {
			return err
		}
	}
	r.memory.forget(done)
	return s.Ack(done)
}

func (r *runner) admit(e *format.Entry) {
	if r.taken.Repeats(e) {
		return
	}
	if r.taken.Rewinds(e) {
		r.restart(r.memory.Feed)
	}
	if missed := r.taken.Missed(e.Seq); missed > 0 {
		r.source.Notef("%d entries before entry %d expired or were damaged; 'lfs feed rescan' reports every file again", missed, e.Seq)
	}
	r.taken = sink.PositionOf(e)
	r.queue.tasks = append(r.queue.tasks, r.tasksOf(e)...)
}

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
		if again.tasks += len(o.found) - 1; again.tasks == 0 {
			return stateError(os.Remove(again.file))
		}
	}
	return nil
}

// Package command runs a program for the entries of a feed.
//
// An entry is acknowledged once it and all before it have succeeded, or are set
// aside on disk. So the program runs at least once for each, and again after a crash. One
// file has one command at a time, in the order of its entries.
//
// The runner turns entries into tasks and keeps them in a queue, all in one goroutine. Workers
// do the tasks. They share only the memory, which knows two things about entries that are
// still to come: which are echoes of a command's own doing (echo.go), and which renames took a
// file out of a directory before that could be listed (arrival.go).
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
	opts    Options
	source  sink.Source
	program string // the path of opts.Args[0]
	state   State

	memory   *memory // nil before the first session
	queue    queue
	taken    sink.Position // the last entry that was turned into tasks
	setAside int           // how many entries this run has set aside
}

// Deliver runs a command for a feed's entries, as sink.Follow describes. A drain
// that sets entries aside ends with EIO.
func Deliver(ctx context.Context, source sink.Source, opts Options) error {
	program, err := exec.LookPath(opts.Args[0])
	if err != nil {
		return format.Errorf(syscall.ENOENT,
			"command %s: there is no such executable file", format.Quote(opts.Args[0]))
	}
	r := &runner{opts: opts, source: source, program: program, queue: queue{busy: map[format.FID]bool{}}}
	if r.state, err = StateOf(opts.StateDir, source.Volume.Name, source.Feed); err != nil {
		return err
	}
	err = sink.Follow(ctx, source, r.consume)
	if r.memory != nil {
		err = cmp.Or(err, r.state.remember(r.memory))
	}
	if err == nil && source.Drain && r.setAside > 0 {
		return format.Errorf(syscall.EIO,
			"%s set aside; see 'lfs feed aside %s'", entriesAre(r.setAside), format.Quote(source.Feed))
	}
	return err
}

// begin checks the feed, and loads what the last runner left. It is for the first session.
func (r *runner) begin(feed llapi.FeedInfo) error {
	switch lacking := r.opts.On.lacks(feed.Policy.Mask); {
	case lacking == format.MaskRename && r.opts.On == Finished:
		r.source.Notef("warning: feed %s lacks %v, so files that are renamed into it go unnoticed",
			format.Quote(feed.Name), lacking)
	case lacking != 0:
		return format.Errorf(syscall.EINVAL,
			"feed %s does not record what --on asks for; make one whose mask has %v", format.Quote(feed.Name), lacking)
	}
	records, err := r.state.SetAside()
	if err != nil {
		return err
	}
	if r.opts.RetryAside {
		for _, record := range records {
			again := &retry{file: record.File, tasks: 1}
			t := &task{entry: record.Entry, finished: record.finished, retry: again, oldNumber: true}
			r.queue.tasks = append(r.queue.tasks, t)
		}
	} else if len(records) > 0 {
		r.source.Notef("%s set aside from earlier; see 'lfs feed aside %s'",
			entriesAre(len(records)), format.Quote(feed.Name))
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
		t.oldNumber = true
	}
}

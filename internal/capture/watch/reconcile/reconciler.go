package reconcile

import (
	"errors"
	"log/slog"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/unmerge"
)

// slowOperation allows for a file's ctime being set well before its event is queued.
const slowOperation = format.Time(2 * time.Second)

// Reconciler records the events of a Queue in a Log. It is not safe for concurrent use.
type Reconciler struct {
	cfg    Config
	intake intake
	known  knowledge
	buffer entryBuffer

	recorded format.Time // every change before this is in the log, or has its gap
	refused  error       // why the log takes no entries, while it does not
}

// knowledge is what rounds leave to later ones. All of it depends on having seen every
// event, so a loss ends it.
type knowledge struct {
	ahead    []*Event // the look-ahead of the last round
	progress progress
	dirs     dirCache
	members  members
	relinked relinkedFiles
	found    foundNames
	history  unmerge.History // only on a kernel without FAN_RENAME
}

// progress counts events, from the last loss on.
type progress struct {
	taken, replayed uint64
	// takenAtUnreachable is how many had been taken when a look last found a directory to be
	// unreachable. Any of them may be the move that put it there.
	takenAtUnreachable uint64
}

// New returns a Reconciler that knows nothing yet. Begin or Restore must follow.
func New(cfg Config) *Reconciler {
	r := &Reconciler{cfg: cfg, intake: intake{queue: cfg.Queue}}
	r.forget()
	return r
}

// Begin discards what is queued, and takes on the changes from now on.
func (r *Reconciler) Begin() {
	r.Discard()
	r.advance(format.Now())
}

// Discard drops all events so far, without a gap. It is for those that nobody wants.
func (r *Reconciler) Discard() {
	_, _ = r.intake.take() // A loss of events that nobody wants needs no gap.
	r.forget()
}

// UpdateMembers must follow Begin, Restore and each change to the filesets.
func (r *Reconciler) UpdateMembers() error { return r.known.members.update(r.cfg.Filesets) }

// Recorded returns a time before which every change is in the log, or has its gap.
func (r *Reconciler) Recorded() format.Time { return r.recorded }

// HasBacklog reports whether Flush has taken events that it left for the next call.
func (r *Reconciler) HasBacklog() bool { return len(r.known.ahead) > 0 }

// Flush records every operation that finished before the call, or a gap for it. It fails for
// as long as the log refuses entries, which keeps the rescan from ending the gap.
func (r *Reconciler) Flush() error {
	round := newRound(&r.cfg, &r.intake, &r.known, &r.buffer)
	through := r.intake.through
	batches := len(r.intake.held) // Those that come later belong to the look-ahead.
	if r.refused != nil {
		return r.retryLog(through)
	}
	if err := round.run(); err != nil {
		r.refused = round.writer.refused
		return r.recordGap(err, through)
	}
	r.intake.release(batches)
	r.known.dirs.trim()
	r.known.ahead = round.timeline.detachAhead()
	r.advance(through)
	return nil
}

// retryLog records the gap for a time in which the log refused entries. A gap takes from
// the log's reserve, so it waits until there is room again.
func (r *Reconciler) retryLog(through format.Time) error {
	if !r.cfg.Log.HasRoom() {
		r.forget()
		return r.refused
	}
	cause := r.refused
	r.refused = nil
	return r.recordGap(cause, through)
}

// recordGap gives up on the events that have been taken.
func (r *Reconciler) recordGap(cause error, through format.Time) error {
	r.forget()
	// The rescan must find a member that was replaced meanwhile.
	if err := r.UpdateMembers(); err != nil {
		slog.Error("a fileset may have lost a member that was replaced", "error", err)
	}
	if err := r.cfg.Log.RecordGap(r.recorded, cause); err != nil {
		r.refused = errors.Join(r.refused, err)
	}
	if r.refused == nil {
		r.advance(through)
	}
	return r.refused
}

func (r *Reconciler) forget() {
	r.known = knowledge{dirs: newDirCache(), relinked: relinkedFiles{}, found: foundNames{}}
	r.intake.release(len(r.intake.held))
}

func (r *Reconciler) advance(through format.Time) {
	r.recorded = through - slowOperation
	r.cfg.Log.SetBehind(r.recorded)
}

// intake takes batches from the Queue, and holds their processes while those are needed.
type intake struct {
	queue   Queue
	through format.Time // that of the latest batch
	held    []interface{ Release() }
}

// take returns the events of the next batch, or why they are lost.
func (in *intake) take() ([]*Event, error) {
	b := in.queue.Take()
	in.through = b.Through
	if b.Processes != nil {
		in.held = append(in.held, b.Processes)
	}
	return b.Events, b.Lost
}

// release lets go of the processes of the oldest batches.
func (in *intake) release(batches int) {
	for _, processes := range in.held[:batches] {
		processes.Release()
	}
	in.held = append(in.held[:0], in.held[batches:]...)
}

package restore

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/mutate"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// Mount is told what is done behind its back. Moved and Changed are called while operations are paused.
type Mount interface {
	// Moved says that a file has lost one name and got another. Either may be zero.
	Moved(f *tree.File, from, to tree.Link)
	// Changed says that a file's contents or attributes have changed.
	Changed(fid format.FID)
	// Refresh follows all the changes, and makes the kernel forget what is no longer true.
	Refresh()
}

// NoMount is the Mount of a volume that has yet to be mounted.
type NoMount struct{}

func (NoMount) Moved(*tree.File, tree.Link, tree.Link) {}
func (NoMount) Changed(format.FID)                     {}
func (NoMount) Refresh()                               {}

// Progress is told how many of a plan's steps are done.
type Progress func(done, total int)

// Restorer checks plans against a volume's disk, and carries them out. Its callers hold the
// journal's Retention, so that the images stay.
type Restorer struct {
	journal *journal.Journal
	mutator *mutate.Mutator
}

// New returns a volume's Restorer.
func New(j *journal.Journal, mutator *mutate.Mutator) *Restorer {
	return &Restorer{journal: j, mutator: mutator}
}

// Rollback carries a rollback's plan out in the name of a caller. progress may be nil.
func (r *Restorer) Rollback(p *Plan, by format.Caller, mount Mount, progress Progress) error {
	run := r.newRunner(p, journal.Origin{Caller: by}, mount)
	run.undoing = true
	return run.run(progress)
}

// ApplyBatch carries a batch's plan out, each step in the name of whoever caused it on the
// peer. If the batch is reversible, all that it destroys is kept for TakeBack.
func (r *Restorer) ApplyBatch(p *Plan, peer journal.PeerID, reversible bool, mount Mount) error {
	run := r.newRunner(p, journal.Origin{Caller: format.UnknownCaller(), Via: peer}, mount)
	run.stage = stageOf(peer)
	run.actor.Reversible = reversible
	return run.run(nil)
}

// TakeBack carries out a plan that PlanTakeBack has made.
func (r *Restorer) TakeBack(p *Plan, peer journal.PeerID, mount Mount) error {
	run := r.newRunner(p, journal.Origin{Caller: format.UnknownCaller(), Via: peer}, mount)
	run.undoing = true
	return run.run(nil)
}

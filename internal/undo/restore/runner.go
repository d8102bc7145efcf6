package restore

import (
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/mutate"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// asidePrefix begins the names that the runner gives to files which are in its way.
const asidePrefix = ".lfs-rollback-"

// asideOf returns where the file of a name is put. For a batch, whose boundary is zero, that is
// always the same, so that the file can be found after a power failure.
func asideOf(link tree.Link, at journal.Boundary) tree.Link {
	sum := sha256.Sum256([]byte(link.Name))
	if at.Epoch != 0 {
		sum = sha256.Sum256(fmt.Append(sum[:], format.Now()))
	}
	return tree.Link{Parent: link.Parent, Name: fmt.Sprintf("%s%x", asidePrefix, sum[:12])}
}

// runner carries one plan out, in steps that are each recorded for feeds and for undo.
type runner struct {
	plan    *Plan
	journal *journal.Journal
	tree    *tree.Tree
	log     *changelog.Log
	mutator *mutate.Mutator
	mount   Mount

	// undoing says that the entries are flagged as a rollback's, and all have one actor.
	undoing bool
	// actor is who performs the step that is running.
	actor journal.Actor
	// stage holds the new files of a batch.
	stage journal.SegmentID

	// wanted has how many names each file has yet to get.
	wanted map[format.FID]int
	// aside has where the file of a name was put.
	aside map[tree.Link]tree.Link
	// cleared has the names of the plan's clear that are dealt with.
	cleared map[tree.Link]bool

	// lastDir is the last directory that was looked for, and lastPlace is where it was found.
	lastDir   format.FID
	lastPlace tree.Place
}

func (r *Restorer) newRunner(p *Plan, by journal.Origin, mount Mount) *runner {
	run := &runner{
		plan:    p,
		journal: r.journal,
		tree:    r.journal.Tree,
		log:     r.journal.Log,
		mutator: r.mutator,
		mount:   mount,
		actor:   journal.Actor{Origin: by, Restoring: true},
		wanted:  map[format.FID]int{},
		aside:   map[tree.Link]tree.Link{},
		cleared: map[tree.Link]bool{},
	}
	for _, s := range p.fill {
		run.wanted[s.fid]++
	}
	return run
}

// step is what the runner does during one pause of the other operations.
type step struct {
	path string
	// by is who caused it on the peer, if the plan is a batch.
	by journal.Origin
	// takeover is nil for a step that never gives one file's name to another.
	takeover func() mutate.Takeover
	do       func() error
}

// steps yields the plan's steps. Repairs come last, as each change of a name moves its directory's mtime.
func (r *runner) steps(yield func(step) bool) {
	names := r.plan.layout.History.Names
	for _, s := range r.plan.fill {
		takeover := func() mutate.Takeover { return r.takeoverOf(s) }
		if !yield(step{path: s.path, by: names[s.link].By, takeover: takeover, do: func() error { return r.give(s) }}) {
			return
		}
	}
	for _, s := range r.plan.clear {
		if !yield(step{path: s.path, by: names[s.link].By, do: func() error { return r.take(s.link) }}) {
			return
		}
	}
	repair := r.adopt
	if r.undoing {
		repair = r.repair
	}
	for _, job := range r.plan.repairs {
		if !yield(step{path: job.path, by: job.file.By, do: func() error { return repair(job) }}) {
			return
		}
	}
}

func (r *runner) run(progress Progress) error {
	lockorder.AssertHeld[lockorder.Rollback]()
	done := 0
	total := len(r.plan.fill) + len(r.plan.clear) + len(r.plan.repairs)
	for s := range r.steps {
		if !r.undoing {
			r.actor.Origin = s.by
		}
		if r.actor.Reversible || r.journal.Covering() {
			r.journal.Prepare()
		}
		err := r.mutator.Paused(s.takeover, s.do)
		done++
		if progress != nil {
			progress(done, total)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", format.Quote(s.path), err)
		}
	}
	return nil
}

// inTheWay returns the file that still has a name which is to be filled, or nil. It also
// reports whether that file can simply be replaced, because it is to have no other name.
func (r *runner) inTheWay(s slot) (occupant *tree.File, replaceable bool) {
	occupant = r.plan.layout.Occupant(s.link)
	if occupant == nil || r.cleared[s.link] {
		return nil, false
	}
	return occupant, r.wanted[occupant.FID] == 0 && !occupant.IsDir() && !s.isDir()
}

// takeoverOf says whose place in filesets a file gets with its old name, as after an editor's save.
func (r *runner) takeoverOf(s slot) mutate.Takeover {
	if occupant, replaceable := r.inTheWay(s); replaceable {
		return mutate.Replacing(occupant, s.fid)
	}
	return mutate.Takeover{}
}

// give gives a file a name back.
func (r *runner) give(s slot) error {
	occupant, replaceable := r.inTheWay(s)
	r.wanted[s.fid]--
	if replaceable {
		r.cleared[s.link] = true
	} else if occupant != nil {
		r.aside[s.link] = asideOf(s.link, r.plan.layout.History.At)
		if err := r.rename(s.link, r.aside[s.link]); err != nil {
			return err
		}
	}

	spare := r.plan.spare[s.fid]
	if i := slices.IndexFunc(spare, func(link tree.Link) bool { return !r.cleared[link] }); i >= 0 {
		r.cleared[spare[i]] = true
		return r.rename(r.whereIs(spare[i]), s.link)
	}
	if replaceable {
		if err := r.remove(s.link, s.fid); err != nil {
			return err
		}
	}
	return r.bringBack(s.fid, s.link)
}

// take removes a name, unless its file has moved on.
func (r *runner) take(link tree.Link) error {
	if r.cleared[link] {
		return nil
	}
	return r.remove(r.whereIs(link), format.FID{})
}

// whereIs follows a file that was put aside.
func (r *runner) whereIs(link tree.Link) tree.Link {
	if aside, ok := r.aside[link]; ok {
		return aside
	}
	return link
}

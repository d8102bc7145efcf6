package watch

import (
	"log/slog"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

// reportMove reports a rename, before the ledger has it.
func (r *round) reportMove(from, onto *slot, cause *event) {
	f := from.holder
	old, at := r.endsOf(f, from, onto)
	if at.zone != inside {
		if old.zone == inside {
			r.recordMove(f, old, at, cause, nil)
		}
		return
	}
	victim := r.victimOf(f, onto, cause)
	if victim == nil {
		r.recordMove(f, old, at, cause, nil)
		return
	}
	lastLink := r.isLastLink(victim, onto, nil)
	takeover, err := r.Filesets.PrepareTakeover(victim.fid, f.fid)
	if err != nil {
		r.fail(err)
		return
	}
	r.recordMove(f, old, at, cause, func(ev *changelog.Event) {
		if ev.Other, ev.Flags = victim.trueFID(), ev.Flags|format.FlagReplaced; lastLink {
			ev.Flags |= format.FlagLastLink
		}
	})
	if takeover != nil {
		r.flush() // The entries so far go by the old marks.
		r.members.put(f.fid, onto.link)
		if err := takeover.Finish(true, lastLink); err != nil {
			slog.Error("a fileset keeps a member that it no longer needs", "error", err)
		}
	}
}

// endsOf locates both ends of a move.
func (r *round) endsOf(f *file, from, onto *slot) (old, at spot) {
	guessed := r.position <= r.guessedUntil
	old, at = r.spotOfChange(from), r.spotOfChange(onto)
	switch {
	case !f.dir:
	case at.zone == beyond && old.zone != beyond && guessed:
		// What was found to be out of sight may have been in this directory, and in the tree.
		r.fail(errUnplaced)
	case old.zone == beyond && at.zone != beyond:
		r.dirs.forgetBeyond()
	}
	if f.dir && old.zone != inside && at.zone == inside {
		clear(r.found)
	}
	return old, at
}

// victimOf returns the file that a rename replaces, if that can be told.
func (r *round) victimOf(f *file, onto *slot, cause *event) *file {
	if onto.known {
		return onto.holder
	}
	fid := r.members.byLink[onto.link]
	if cause != nil && !cause.victim.IsZero() {
		fid = cause.victim
	}
	if fid.IsZero() || fid == f.fid {
		return nil
	}
	return r.fileFor(fid, f.dir)
}

// reportExchange reports a swap, before the ledger has it. Across the edge of the
// tree that is one file leaving and another arriving.
func (r *round) reportExchange(a, b *slot, cause *event, flags format.Flags) {
	r.endsOf(b.holder, b, a)
	old, at := r.endsOf(a.holder, a, b)
	flag := func(ev *changelog.Event) { ev.Flags |= flags }
	switch {
	case old.zone == inside && at.zone == inside:
		r.recordMove(a.holder, old, at, cause, func(ev *changelog.Event) {
			ev.Other, ev.Flags = b.holder.trueFID(), ev.Flags|flags|format.FlagExchange
		})
	case old.zone == inside:
		r.recordMove(a.holder, old, at, cause, flag)
		r.recordMove(b.holder, at, old, cause, flag)
	case at.zone == inside:
		r.recordMove(b.holder, at, old, cause, flag)
		r.recordMove(a.holder, old, at, cause, flag)
	}
}

// recordMove records a rename that has at least one end in the tree.
func (r *round) recordMove(f *file, old, at spot, cause *event, amend func(*changelog.Event)) {
	ev := r.newEntry(format.TypeRename, f, spot{Place: at.visible()}, cause)
	if r.isGuessed(old) {
		ev.Flags |= format.FlagUncertain
	}
	if ev.SetOldPlace(old.visible()); amend != nil {
		amend(ev)
	}
	if old.zone == inside && at.zone == inside {
		r.record(ev)
		return
	}
	if r.flush(); r.err == nil {
		r.Log.BeginOperation()
		defer r.Log.EndOperation()
		r.noteWrite(r.Log.RecordCrossing(llog.NeedOrdinary, &changelog.Crossing{Event: ev, Inwards: at.zone == inside}))
	}
}

// visible returns what an entry may say of a place.
func (s spot) visible() tree.Place {
	switch s.zone {
	case inside:
		return s.Place
	case outside:
		return tree.Place{Path: s.Path}
	}
	return tree.Place{}
}

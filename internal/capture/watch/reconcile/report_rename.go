package reconcile

import (
	"log/slog"

	"github.com/llfeed/llfeed/format"
)

// rename is what goes into the entry for one file's move.
type rename struct {
	file    *file
	old, at location
	cause   *Event
	other   format.FID // the file that is replaced or exchanged, if any
	flags   format.Flags
}

// reportMove reports a rename, before the view has it.
func (r *reporter) reportMove(from, onto *name, cause *Event) {
	move := r.newRename(from, onto, cause)
	if !move.at.isInside() {
		if move.old.isInside() {
			r.addRename(move)
		}
		return
	}
	if replaced := r.replacedBy(move, onto); replaced != nil {
		r.reportReplacement(move, replaced, onto)
	} else {
		r.addRename(move)
	}
}

// reportReplacement reports a rename over another file, whose marks in filesets pass to the moved one.
func (r *reporter) reportReplacement(move rename, replaced *file, onto *name) {
	lastLink := r.isLastLink(replaced, onto, nil)
	takeover, err := r.filesets.PrepareTakeover(replaced.fid, move.file.fid)
	if err != nil {
		r.failure.set(err)
		return
	}
	move.other = replaced.reportedFID()
	move.flags = format.FlagReplaced
	if lastLink {
		move.flags |= format.FlagLastLink
	}
	r.addRename(move)
	if takeover == nil {
		return
	}
	r.writer.flush() // The entries so far go by the old marks.
	r.known.members.put(move.file.fid, onto.link)
	if err := takeover.Finish(true, lastLink); err != nil {
		slog.Error("a fileset keeps a member that it no longer needs", "error", err)
	}
}

// reportExchange reports a swap, before the view has it. Across the edge of the tree that is
// one file leaving and another arriving.
func (r *reporter) reportExchange(a, b *name, cause *Event, flags format.Flags) {
	back := r.newRename(b, a, cause)
	back.flags = flags
	forth := r.newRename(a, b, cause)
	forth.flags = flags
	// Locating a directory's move can change what is known of its ends, so the later answer counts.
	back.old = forth.at
	back.at = forth.old
	switch {
	case forth.old.isInside() && forth.at.isInside():
		forth.other = back.file.reportedFID()
		forth.flags |= format.FlagExchange
		r.addRename(forth)
	case forth.old.isInside():
		r.addRename(forth)
		r.addRename(back)
	case forth.at.isInside():
		r.addRename(back)
		r.addRename(forth)
	}
}

// newRename locates the move of a name's holder to another name.
func (r *reporter) newRename(from, onto *name, cause *Event) rename {
	f := from.holder
	old, at := r.locator.locateMove(f, from, onto)
	if f.dir && !old.isInside() && at.isInside() {
		clear(r.known.found) // It may bring files that were found to be outside.
	}
	return rename{file: f, old: old, at: at, cause: cause}
}

// replacedBy returns the file that a rename replaces, if that can be told.
func (r *reporter) replacedBy(move rename, onto *name) *file {
	if onto.known {
		return onto.holder
	}
	fid := r.known.members.byLink[onto.link]
	if move.cause != nil && !move.cause.Notes.Replaced.IsZero() {
		fid = move.cause.Notes.Replaced
	}
	if fid.IsZero() || fid == move.file.fid {
		return nil
	}
	return r.timeline.fileFor(fid, move.file.dir)
}

// addRename records a rename that has at least one end in the tree.
func (r *reporter) addRename(move rename) {
	entry := r.newEntry(format.TypeRename, move.file, location{Place: move.at.visible()}, move.cause)
	entry.SetOldPlace(move.old.visible())
	entry.Other = move.other
	entry.Flags |= move.flags
	if r.timeline.isGuessed(move.old) {
		entry.Flags |= format.FlagUncertain
	}
	if move.old.isInside() && move.at.isInside() {
		r.writer.add(entry)
	} else {
		r.writer.addCrossing(entry, move.at.isInside())
	}
}

package watch

import (
	"context"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

// stepsPerWrite bounds how long a change of filesets or a rescan waits for the gate.
const stepsPerWrite = 128

// stat returns a file's attributes as they are now, or nil if it is gone.
func (r *round) stat(f *file) *tree.File {
	if !f.looked {
		state, err := r.Tree.Stat(f.fid)
		if r.check(err); err == nil {
			f.state = &state
		}
		f.looked = true
	}
	return f.state
}

func (r *round) isNameless(f *file) bool { return r.stat(f) == nil || f.state.Nlink == 0 }

// newEntry starts the entry that is to be recorded next.
func (r *round) newEntry(t format.Type, f *file, at spot, cause *event) *changelog.Event {
	ev := &r.entries[len(r.steps)]
	*ev = changelog.Event{Entry: format.Entry{Type: t, Caller: callerOf(cause), FID: f.trueFID()}}
	ev.SetPlace(at.Place)
	if cause == nil || (cause.inferred != nil && cause.inferred.uncertain) || r.isGuessed(at) {
		ev.Flags = format.FlagUncertain
	}
	if f.dir {
		ev.Mode = unix.S_IFDIR
	}
	if state := r.stat(f); state != nil {
		if state.Describe(&ev.Entry); !f.dir && state.Nlink > 1 && r.Log.Selective() {
			if at.zone == inside && len(at.Above) > 0 {
				r.Tree.Hints.Add(f.fid, at.Link())
			}
			ev.Aliases = r.knownPlaces(f)
		}
	}
	return ev
}

func (r *round) knownPlaces(f *file) []tree.Place {
	_, places, _ := r.Tree.Locate(context.Background(), f.fid, tree.Known) // It may know none.
	return places
}

func (r *round) record(ev *changelog.Event) {
	if r.err != nil {
		return
	}
	if r.steps = append(r.steps, changelog.Step{Event: ev}); len(r.steps) == stepsPerWrite {
		r.flush()
	}
}

func (r *round) flush() {
	if len(r.steps) == 0 {
		return
	}
	r.Log.BeginOperation()
	defer r.Log.EndOperation()
	r.noteWrite(r.Log.Record(llog.NeedOrdinary, r.steps...))
	r.steps = r.steps[:0]
}

func (r *round) noteWrite(err error) {
	if err != nil {
		r.refused = err
		r.fail(err)
	}
}

// spotOfChange is spotOf for a name that is given or taken.
func (r *round) spotOfChange(s *slot) spot {
	at := r.spotOf(s.link)
	if at.zone == lost {
		r.fail(errUnplaced)
	} else if at.zone == inside && r.dirs.isRemoved(s.link.Parent) {
		r.fail(errTangled)
	}
	return at
}

func (r *round) reportLink(f *file, s *slot, cause *event) {
	delete(r.found, f.fid)
	at := r.spotOfChange(s)
	if at.zone != inside || !r.Log.Wants(format.MaskCreate|format.MaskLink) {
		return
	}
	ev := r.newEntry(format.TypeCreate, f, at, cause)
	switch {
	case ev.Mode&unix.S_IFMT == unix.S_IFLNK && !r.isOld(f):
		ev.Type, ev.Target = format.TypeLink, r.readlink(f)
	case cause == nil || r.isOld(f):
		ev.Type, ev.Target = format.TypeLink, r.otherPath(f, at.Path)
	}
	r.record(ev)
}

func (r *round) readlink(f *file) string {
	var buf [unix.PathMax]byte
	var n int
	r.check(r.Tree.With(f.fid, func(fd int) (err error) {
		n, err = unix.Readlinkat(fd, "", buf[:])
		return err
	}))
	return string(buf[:max(n, 0)])
}

// otherPath returns an older name of a file that is linked to path, if one is known.
func (r *round) otherPath(f *file, path string) string {
	if len(f.names) > 0 {
		if at := r.spotOf(f.names[0].link); at.zone == inside {
			return at.Path
		}
	}
	places := r.knownPlaces(f)
	if i := slices.IndexFunc(places, func(p tree.Place) bool { return p.Path != path }); i >= 0 {
		return places[i].Path
	}
	return ""
}

func (r *round) reportUnlink(f *file, s *slot, cause *event, flags format.Flags) {
	r.members.drop(s.link)
	at := r.spotOfChange(s)
	if at.zone != inside || !r.Log.Wants(format.MaskDelete) {
		return
	}
	ev := r.newEntry(format.TypeUnlink, f, at, cause)
	if ev.Flags |= flags; r.isLastLink(f, s, cause) {
		ev.Flags |= format.FlagLastLink
	}
	r.record(ev)
}

// isLastLink reports whether a file that loses s has no name after that.
func (r *round) isLastLink(f *file, s *slot, cause *event) bool {
	return f.dir || (!f.isUnknown() && !slices.ContainsFunc(f.names, func(other *slot) bool { return other != s }) &&
		!slices.ContainsFunc(f.events, func(e *event) bool { return !e.done && e != cause }) && r.isNameless(f))
}

// reportDirChange reports new attributes of a directory. Setting only the mtime
// comes as FAN_MODIFY.
func (r *round) reportDirChange(e *event) {
	if !e.has(unix.FAN_ATTRIB|unix.FAN_MODIFY) || e.unnamed || !r.Log.Wants(format.MaskAttrib) {
		return
	}
	if at := r.spotOfDir(e.fid); at.zone == inside && !r.dirs.isRemoved(e.fid) {
		r.record(r.newEntry(format.TypeAttrib, r.fileOf(e), at, e))
	}
}

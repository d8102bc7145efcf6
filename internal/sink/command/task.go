package command

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/sink"
)

// task is one run of the command, or the listing of a directory that leads to some.
type task struct {
	entry format.Entry
	// finished says that it is for a complete regular file, and void if there is none.
	finished bool
	// reported is the ctime from which a rescan reports the files below by itself; 0 if none does.
	reported format.Time
	scope    *sink.Scope // of the listing that found it
	retry    *retry      // nil unless it comes from an entry that was set aside
	former   bool        // its number is not one of the present feed's
	running  bool
}

// retry is a record that is being run again. It stays until all its tasks have ended.
type retry struct {
	file  string
	tasks int
}

// tasksOf returns what an entry calls for.
func (r *runner) tasksOf(e *format.Entry) []*task {
	if e.Event == format.EventGap {
		r.memory.GapStart = &e.Since
	}
	switch {
	case r.state.holds(e.Path): // Or setting an entry aside would make more.
		return nil
	case r.On.has(e.Type):
		return []*task{{entry: *e}}
	case r.On&Finished == 0:
		return nil
	case e.Flags&format.FlagExchange != 0 && e.Flags&format.FlagMovedOut != 0:
		t := &task{entry: *e, finished: true}
		in := &t.entry // It is the other file that comes in.
		in.FID, in.Parent, in.Path, in.Other, in.OldParent, in.OldPath = e.Other, e.OldParent, e.OldPath, e.FID, e.Parent, e.Path
		in.Flags, in.Mode, in.Stat = format.FlagExchange|format.FlagMovedIn, 0, format.Stat{}
		return []*task{t}
	case !mayFinish(e):
		return nil
	}
	t := &task{entry: *e, finished: true}
	if start := r.memory.GapStart; start != nil && e.Flags&format.FlagRescan != 0 && e.IsDir() {
		if t.reported = *start; t.reported == 0 {
			return nil // A full rescan reports them all.
		}
	}
	return []*task{t}
}

// below returns the task for a file that the listing of t's directory found.
func (t *task) below(c *sink.Child, scope *sink.Scope) *task {
	child := &task{entry: t.entry, finished: true, reported: t.reported, scope: scope, retry: t.retry}
	e := &child.entry
	e.FID, e.Parent, e.Path, e.Mode, e.Stat = c.FID, t.entry.FID, c.Path, c.Mode, c.Stat
	e.OldPath, e.OldParent, e.Other = "", format.FID{}, format.FID{}
	e.Flags &= format.FlagMovedIn | format.FlagRescan
	return child
}

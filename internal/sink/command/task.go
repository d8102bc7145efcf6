package command

import (
	"syscall"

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
	arrival  *arrival    // the tree that it belongs to, if one came in
	// unlessListed says that it is for a rename within or out of that tree, and void if a
	// listing has found the file.
	unlessListed bool
	// oldNumber says that its entry's number is not one of the present feed's, so that it
	// holds no acknowledgement back.
	oldNumber bool
	running   bool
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
	case r.opts.On.has(e.Type):
		return []*task{{entry: *e}}
	case r.opts.On&Finished == 0:
		return nil
	case e.Flags&format.FlagExchange != 0 && e.Flags&format.FlagMovedOut != 0:
		in := otherHalf(e) // It is the other file that comes in.
		in.Flags |= format.FlagMovedIn
		return r.arrive(&task{entry: in, finished: true})
	case !mayFinish(e):
		return r.tasksOfRename(e)
	}
	t := &task{entry: *e, finished: true}
	isRescannedDir := e.Flags&format.FlagRescan != 0 && e.IsDir()
	if isRescannedDir && r.memory.GapStart != nil {
		t.reported = *r.memory.GapStart
		if t.reported == 0 {
			return nil // A full rescan reports them all.
		}
	}
	return r.arrive(t)
}

// otherHalf returns the rename of the second file of an exchange.
func otherHalf(e *format.Entry) format.Entry {
	o := *e
	o.FID, o.Other = o.Other, o.FID
	o.Parent, o.OldParent = o.OldParent, o.Parent
	o.Path, o.OldPath = o.OldPath, o.Path
	o.Flags = format.FlagExchange
	o.Mode = 0
	o.Stat = format.Stat{}
	return o
}

func mayBeDir(e *format.Entry) bool { return e.Mode&syscall.S_IFMT == 0 || e.IsDir() }

// lists reports whether the task may turn out to list a part of an arrival.
func (t *task) lists() bool { return t.arrival != nil && mayBeDir(&t.entry) }

// arrive returns the task for something that came in.
func (r *runner) arrive(t *task) []*task {
	if mayBeDir(&t.entry) && t.entry.Type != format.TypeClose {
		t.arrival = r.memory.beginArrival(&t.entry)
	}
	return []*task{t}
}

// tasksOfRename returns the tasks for what a rename may have taken out of a listing's reach.
func (r *runner) tasksOfRename(e *format.Entry) (tasks []*task) {
	if e.Type != format.TypeRename || e.Result != 0 || e.Flags&format.FlagMovedOut != 0 {
		return nil
	}
	halves := []format.Entry{*e}
	if e.Flags&format.FlagExchange != 0 {
		halves = append(halves, otherHalf(e))
	}
	for i := range halves {
		if a := r.memory.followRename(&halves[i]); a != nil {
			tasks = append(tasks, &task{entry: halves[i], finished: true, arrival: a, unlessListed: true})
		}
	}
	return tasks
}

// needsTaskFor reports whether a file that the listing of t's directory found calls for a task.
// One that a rescan reports by itself does not. A directory that it reports still does, unless
// its entry will lead to a listing of its own: see mayFinish.
func (t *task) needsTaskFor(c *sink.Child) bool {
	reported := t.reported != 0 && !c.Stat.Ctime.UTC().Before(t.reported.UTC())
	switch c.Mode & syscall.S_IFMT {
	case syscall.S_IFREG:
		return !reported
	case syscall.S_IFDIR:
		return !reported || c.Stat.Ctime == c.Stat.Mtime
	}
	return false
}

// below returns the task for a file that the listing of t's directory found.
func (t *task) below(c *sink.Child, scope *sink.Scope) *task {
	child := &task{
		entry: t.entry, finished: true, reported: t.reported, scope: scope, retry: t.retry, arrival: t.arrival,
	}
	e := &child.entry
	e.FID = c.FID
	e.Parent = t.entry.FID
	e.Path = c.Path
	e.Mode = c.Mode
	e.Stat = c.Stat
	e.OldPath = ""
	e.OldParent = format.FID{}
	e.Other = format.FID{}
	e.Flags &= format.FlagMovedIn | format.FlagRescan
	return child
}

package watch

import (
	"cmp"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/unmerge"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/tree"
)

// round records the events up to a moment at which the queue was empty. It also
// reads beyond that, to learn what has changed between then and a look at the tree.
type round struct {
	*Watcher
	events []*event
	end    int // the events from here on are the look ahead
	err    error

	files   map[format.FID]*file
	slots   map[tree.Link]*slot
	renames map[int32]renaming  // by pid
	tangles map[tree.Link]bool  // names that a directory may have moved to unseen
	guesses map[format.FID]bool // deleted directories whose names are not sure
	// still says that no directory moves, so what is outside the tree stays there.
	still    bool
	doubtful []*file
	emptying []format.FID // directories that nothing may move into now
	searches int
	repeats  int
	steps    []changelog.Step
}

// renaming is a rename whose FAN_MOVE_SELF has yet to come. The kernel reports the
// link count of a replaced file between the two.
type renaming struct{ rename, count *event }

// newRound takes the look ahead of the round before, and all that has come since.
func (w *Watcher) newRound() *round {
	r := &round{
		Watcher: w, files: map[format.FID]*file{}, slots: map[tree.Link]*slot{},
		renames: map[int32]renaming{}, tangles: map[tree.Link]bool{}, guesses: map[format.FID]bool{},
	}
	r.add(w.ahead)
	r.lookFurther()
	r.end, r.still = len(r.events), true
	for _, e := range r.events {
		e.due = true
		r.still = r.still && (!e.has(unix.FAN_RENAME) || !e.isDir())
	}
	return r
}

// fail ends the round, which becomes a gap.
func (r *round) fail(err error) { r.err = cmp.Or(r.err, err) }

func (r *round) lookFurther() {
	take := r.inbox.take
	if r.group.detail.halves {
		take = r.takeExplained
	}
	b := take()
	r.read += uint64(len(b.events))
	r.add(b.events)
	if b.events, r.through = nil, b.through; b.processes != nil {
		r.batches = append(r.batches, b)
	}
	if r.fail(b.lost); r.end > 0 && len(r.events)-r.end > maxQueued {
		r.fail(errOverflow)
	}
}

// add appends events, and files them by file and by name.
func (r *round) add(events []*event) {
	r.events = append(r.events, events...)
	for _, e := range events {
		if e.inferred != nil {
			r.fileInferred(e)
		} else {
			r.findVictim(e)
		}
		if !e.has(nameEvents) {
			continue
		}
		e.file = r.fileOf(e)
		e.file.events = append(e.file.events, e)
		s := r.slotFor(e.link, e)
		if e.has(unix.FAN_DELETE | unix.FAN_RENAME) {
			e.from = s
		}
		if e.has(unix.FAN_CREATE) {
			e.onto = s
		} else if e.has(unix.FAN_RENAME) {
			e.onto = r.slotFor(e.target, e)
		}
	}
}

func (r *round) fileOf(e *event) *file { return r.fileFor(e.fid, e.isDir()) }

func (r *round) fileFor(fid format.FID, dir bool) *file {
	if fid == unmerge.Unknown { // Each is another file.
		return &file{fid: fid, dir: dir, looked: true}
	}
	f := r.files[fid]
	if f == nil {
		f = &file{fid: fid, dir: dir}
		r.files[fid] = f
	}
	return f
}

func (r *round) slotFor(link tree.Link, e *event) *slot {
	s := r.slots[link]
	if s == nil {
		s = &slot{link: link}
		r.slots[link] = s
	}
	s.events = append(s.events, e)
	return s
}

func (r *round) findVictim(e *event) {
	if e.has(unix.FAN_RENAME) {
		r.renames[e.pid] = renaming{rename: e}
		return
	}
	open, is := r.renames[e.pid]
	if !is {
		return
	}
	delete(r.renames, e.pid)
	switch {
	case e.link.Name != "" || e.isDir() != open.rename.isDir():
	case e.fid != open.rename.fid && e.has(unix.FAN_ATTRIB) && open.count == nil:
		r.renames[e.pid] = renaming{open.rename, e}
	case e.fid == open.rename.fid && e.has(unix.FAN_MOVE_SELF) && open.count != nil:
		open.rename.victim, open.count.unnamed = open.count.fid, true
		r.fileOf(open.count).replacedBy = open.rename
	}
}

// run records the round's events.
func (r *round) run() {
	r.completeRenames()
	if !r.group.detail.halves { // Those have been checked against the tree already.
		r.findDoubts()
		r.verify()
	}
	for _, e := range r.events[:r.end] {
		if r.err != nil {
			break
		}
		r.position++
		r.apply(e)
	}
	r.reconcile()
	r.flush()
}

// completeRenames waits for renames that are still queueing their events, and pairs
// the halves of each exchange.
func (r *round) completeRenames() {
	last := map[format.FID]*event{} // by directory
	for _, e := range r.events[:r.end] {
		if e.has(unix.FAN_RENAME) && e.inferred == nil && !r.staysOutside(e.from, e.onto) {
			last[e.target.Parent] = e
		} else if e.has(nameEvents) {
			delete(last, e.link.Parent)
		}
	}
	for dir := range last {
		r.awaitDir(dir)
	}
	if len(last) > 0 {
		r.lookFurther()
	}
	seconds := map[*event]bool{}
	for _, e := range r.events[:r.end] {
		if !e.has(unix.FAN_RENAME) || e.done || seconds[e] || e.inferred != nil {
			continue
		}
		next := e.onto.after(e)
		if next != nil && next.from == e.onto && next.onto == e.from && next.file != e.file && e.from.after(e) == next {
			e.partner, next.due, seconds[next] = next, true, true
		}
	}
}

// awaitDir returns once every change to a directory that has begun is in the queue.
// Listing takes the lock that those hold.
func (r *round) awaitDir(dir format.FID) {
	fd, err := r.Around.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOATIME)
	if err != nil {
		r.check(err)
		return
	}
	var buf [32]byte
	_, _ = unix.Getdents(fd, buf[:]) // Even a failure has had the lock.
	unix.Close(fd)
}

// check fails the round unless err only says that a file is gone.
func (r *round) check(err error) {
	if err != nil && !tree.IsAbsent(err) {
		r.fail(err)
	}
}

// staysOutside reports whether these names are known to be outside the tree for the
// whole round, and so are worth no system call.
func (r *round) staysOutside(slots ...*slot) bool {
	return r.still && !slices.ContainsFunc(slots, func(s *slot) bool {
		at, known := r.dirs.spots[s.link.Parent]
		return !known || at.zone == inside
	})
}

// leftover returns the look ahead, fit for the next round.
func (r *round) leftover() []*event {
	events := slices.Clone(r.events[r.end:])
	for _, e := range events {
		e.file, e.from, e.onto, e.partner = nil, nil, nil, nil
	}
	return events
}

package command

import (
	"slices"

	"github.com/llfeed/llfeed/format"
)

// lookAhead bounds how far the jobs may get ahead of the oldest unfinished task, and
// so how much a crash repeats.
const lookAhead = 4096

// queue holds the unfinished tasks in the feed's order.
type queue struct {
	tasks []*task
	busy  map[format.FID]bool // a file has one command at a time
}

// take returns the first task that can start, or nil.
func (q *queue) take() *task {
	listing := false
	for _, t := range q.tasks[:min(len(q.tasks), lookAhead)] {
		if listing && !t.running && t.unlessListed { // It depends on what the listings before it find.
			return nil
		}
		listing = listing || t.lists()
		if fid := t.entry.FID; !t.running && !q.busy[fid] {
			t.running = true
			if !fid.IsZero() {
				q.busy[fid] = true
			}
			return t
		}
	}
	return nil
}

// release lets a task be taken again.
func (q *queue) release(t *task) {
	t.running = false
	delete(q.busy, t.entry.FID)
}

// replace removes a task, and puts those that it led to in its place.
func (q *queue) replace(t *task, with []*task) {
	q.release(t)
	i := slices.Index(q.tasks, t)
	if len(with) > 0 {
		for _, found := range with {
			found.oldNumber = t.oldNumber
		}
		q.tasks = slices.Replace(q.tasks, i, i+1, with...)
		return
	}
	copy(q.tasks[1:], q.tasks[:i]) // The front is the short side.
	q.tasks[0] = nil
	q.tasks = q.tasks[1:]
}

// doneThrough returns the last entry, up to taken, that no task holds back.
func (q *queue) doneThrough(taken format.Seq) format.Seq {
	for _, t := range q.tasks {
		if !t.oldNumber {
			return min(taken, t.entry.Seq-1)
		}
	}
	return taken
}

package reconcile

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch/unmerge"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
	"github.com/llfeed/llfeed/internal/tree"
)

// maxExtensions is how often a batch is extended to take in the end of a rename.
const maxExtensions = 16

// inferrer is the source of events on a kernel without FAN_RENAME. That reports a rename as
// two halves, and names no file in an event on a name. The inferrer looks at the names, has
// package unmerge explain the events, and returns those that a newer kernel would have given.
type inferrer struct {
	intake    *intake
	inspector *inspector
	history   *unmerge.History
}

// take leaves what has come in after its look at the names in the queue, for the next call.
func (in *inferrer) take() ([]*Event, error) {
	batch := unmerge.Batch{Seen: map[tree.Link]unmerge.Lookup{}, Removed: map[format.FID]bool{}}
	var causes []*Event
	for extensions := 0; ; extensions++ {
		events, lost := in.intake.take()
		if lost != nil || len(events) == 0 {
			return nil, lost
		}
		causes = append(causes, events...)
		batch.Events = append(batch.Events, toUnmerge(events)...)
		in.lookAtNames(events, &batch)
		ahead, lost := in.intake.queue.Peek()
		if lost != nil {
			return nil, lost
		}
		batch.Ahead = toUnmerge(ahead)
		mayExtend := extensions < maxExtensions && len(causes) <= MaxQueued
		if !mayExtend || !batch.SplitsRename() {
			return eventsOfSteps(in.history.Explain(batch), causes), nil
		}
	}
}

// lookAtNames adds what has each name that some events change to a batch.
func (in *inferrer) lookAtNames(events []*Event, batch *unmerge.Batch) {
	byDir := map[format.FID][]string{}
	listed := map[tree.Link]bool{}
	for _, e := range events {
		if e.has(unmerge.NameEvents) && !listed[e.Link] {
			listed[e.Link] = true
			batch.Seen[e.Link] = unmerge.Lookup{} // That stays if its directory is gone.
			byDir[e.Link.Parent] = append(byDir[e.Link.Parent], e.Link.Name)
		}
	}
	for dir, names := range byDir {
		in.inspector.lookUp(dir, names, batch)
	}
}

func toUnmerge(events []*Event) []unmerge.Event {
	list := make([]unmerge.Event, len(events))
	for i, e := range events {
		list[i] = unmerge.Event{Mask: e.Mask, Thread: e.PID, FID: e.FID, Link: e.Link, Window: e.Window}
	}
	return list
}

// eventsOfSteps returns an event for each step, given the events that were explained.
func eventsOfSteps(steps []unmerge.Step, causes []*Event) []*Event {
	events := make([]*Event, 0, len(steps))
	replaced := map[format.FID]bool{}
	for _, step := range steps {
		if step.Kind != unmerge.Pass {
			replaced[step.Replaced] = true
			events = append(events, eventOfStep(step, causes))
			continue
		}
		e := causes[step.Cause]
		if e.IsUseOfDir() { // It was asked for only as evidence for unmerge.
			continue
		}
		e.Mask &^= fanotify.MoveSelf // It has served, and the timeline would pair it again.
		e.Notes.OfReplaced = e.isDir() && replaced[e.FID]
		events = append(events, e)
	}
	return events
}

func eventOfStep(step unmerge.Step, causes []*Event) *Event {
	e := &Event{Mask: masksOfSteps[step.Kind], FID: step.FID, Link: step.Link, Target: step.Target}
	e.Notes.Replaced = step.Replaced
	e.Notes.Inferred = &Inference{
		Uncertain:  step.Uncertain,
		Ambiguous:  step.Kind == unmerge.Ambiguous,
		Candidates: step.Candidates,
	}
	if step.Dir {
		e.Mask |= fanotify.OnDir
	}
	if step.Cause != unmerge.NoCause {
		e.PID = causes[step.Cause].PID
		e.Process = causes[step.Cause].Process
	}
	return e
}

var masksOfSteps = map[unmerge.Kind]fanotify.Mask{
	unmerge.Create: fanotify.Create,
	unmerge.Delete: fanotify.Delete,
	unmerge.Rename: fanotify.Rename,
}

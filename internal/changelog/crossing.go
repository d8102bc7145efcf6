package changelog

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
)

// Crossing is a rename into or out of the tree. Its inner end alone decides who gets it. A
// consumer that takes no renames gets what mv would show of it: a creation or a deletion.
type Crossing struct {
	*Event
	Inwards bool
	intents [2]Intent // one for each form
}

// crossingForm is one of the two entries that stand for a crossing, with its consumers.
type crossingForm struct {
	entry   *format.Entry
	targets []target
}

// IntendCrossing is Intend for a crossing. RecordCrossing or DropCrossing must follow.
func (l *Log) IntendCrossing(x *Crossing) error {
	err := l.writer.write(llog.NeedOrdinary, func() {
		for i, form := range l.audience.ofCrossing(x) {
			if len(form.targets) > 0 {
				intended := *form.entry // The entry is to get a time of its own.
				l.writer.addIntent(form.targets, &intended, &x.intents[i])
			}
		}
	})
	if err != nil {
		return err
	}
	return l.Commit()
}

// RecordCrossing records a crossing that has happened.
func (l *Log) RecordCrossing(need llog.Need, x *Crossing) error {
	return l.writer.write(need, func() {
		for i, form := range l.audience.ofCrossing(x) {
			l.writer.addEntry(form.targets, form.entry, x.intents[i])
		}
	})
}

// DropCrossing settles the intents of a crossing that has not happened.
func (l *Log) DropCrossing(x *Crossing) error {
	return l.Finish(Step{Settles: x.intents[0]}, Step{Settles: x.intents[1]})
}

// innerEnd gives the crossing the flag of its direction, and returns the creation or deletion
// that it is to the tree.
func (x *Crossing) innerEnd() *Event {
	inner := *x.Event
	if x.Inwards {
		x.Flags |= format.FlagMovedIn
		inner.Type = format.TypeCreate
	} else {
		x.Flags |= format.FlagMovedOut
		inner.Type = format.TypeUnlink
		inner.Path = x.OldPath
		inner.Above = x.OldAbove
		inner.Parent = x.OldParent
	}
	inner.Flags = x.Flags
	inner.OldPath = ""
	inner.OldAbove = nil
	inner.OldParent = format.FID{}
	return &inner
}

// ofCrossing returns the two forms of a crossing: the rename, and the creation or deletion.
func (a *audience) ofCrossing(x *Crossing) [2]crossingForm {
	inner := x.innerEnd()
	var renames, others []target
	for _, c := range a.consumers.all {
		if c.pos.Aborted || !a.concernsInnerEnd(c, inner) {
			continue
		}
		t := target{consumer: c, id: c.ID}
		if c.Policy.Mask&format.MaskRename != 0 {
			renames = append(renames, t)
		} else if c.Policy.Mask&inner.Mask() != 0 {
			others = append(others, t)
		}
	}
	if slices.ContainsFunc(renames, isForUser) { // The users share their entries.
		others = slices.DeleteFunc(others, isForUser)
	}
	return [2]crossingForm{{entry: &x.Entry, targets: renames}, {entry: &inner.Entry, targets: others}}
}

func (a *audience) concernsInnerEnd(c *Consumer, inner *Event) bool {
	_, wanted := a.concerns(c, inner)
	if wanted || inner.Other.IsZero() {
		return wanted
	}
	replaced := *inner // The file takes over the mark of the one that it replaces.
	replaced.FID = inner.Other
	_, wanted = a.concerns(c, &replaced)
	return wanted
}

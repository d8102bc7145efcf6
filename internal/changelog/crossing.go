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
	intents [2]Intent
}

// audiences returns the two forms of a crossing, each with its consumers. It needs mu.
func (l *Log) audiences(x *Crossing) (entries [2]*format.Entry, targets [2][]target) {
	inner, flag := *x.Event, format.FlagMovedIn
	inner.OldPath, inner.OldAbove, inner.OldParent = "", nil, format.FID{}
	if inner.Type = format.TypeCreate; !x.Inwards {
		inner.Type, flag = format.TypeUnlink, format.FlagMovedOut
		inner.Path, inner.Above, inner.Parent = x.OldPath, x.OldAbove, x.OldParent
	}
	x.Flags |= flag
	inner.Flags = x.Flags
	var renames, others []target
	for _, c := range l.consumers {
		_, wanted := l.concerns(c, &inner)
		if heir := inner; !wanted && !x.Other.IsZero() { // It takes over the mark of the file that it replaces.
			heir.FID = x.Other
			_, wanted = l.concerns(c, &heir)
		}
		switch t := (target{consumer: c, id: c.ID}); {
		case !wanted || c.pos.Aborted:
		case c.Policy.Mask&format.MaskRename != 0:
			renames = append(renames, t)
		case c.Policy.Mask&inner.Mask() != 0:
			others = append(others, t)
		}
	}
	if slices.ContainsFunc(renames, isForUser) { // The users share their entries.
		others = slices.DeleteFunc(others, isForUser)
	}
	return [2]*format.Entry{&x.Entry, &inner.Entry}, [2][]target{renames, others}
}

// IntendCrossing is Intend for a crossing. RecordCrossing or DropCrossing must follow.
func (l *Log) IntendCrossing(x *Crossing) error {
	err := l.write(llog.NeedOrdinary, func() {
		entries, targets := l.audiences(x)
		for i, e := range entries {
			if intended := *e; len(targets[i]) > 0 {
				intended.Time = l.writer.time()
				l.writer.addIntent(targets[i], &intended, &x.intents[i])
			}
		}
	})
	if err != nil {
		return err
	}
	return l.Commit()
}

// RecordCrossing records one that has happened.
func (l *Log) RecordCrossing(need llog.Need, x *Crossing) error {
	return l.write(need, func() {
		entries, targets := l.audiences(x)
		for i, e := range entries {
			l.addEntry(targets[i], e, x.intents[i])
		}
	})
}

// DropCrossing settles the intents of one that has not.
func (l *Log) DropCrossing(x *Crossing) error {
	return l.Finish(Step{Settles: x.intents[0]}, Step{Settles: x.intents[1]})
}

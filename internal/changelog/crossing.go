package changelog

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
)

// RecordCrossing records a rename into or out of the tree, which only a watch sees.
// Its inner end alone decides who gets it. A consumer that takes no renames gets what
// a mount would show of the same move: a creation or a deletion.
func (l *Log) RecordCrossing(need llog.Need, ev *Event, inwards bool) error {
	inner, flag := *ev, format.FlagMovedIn
	inner.OldPath, inner.OldAbove, inner.OldParent = "", nil, format.FID{}
	if inner.Type = format.TypeCreate; !inwards {
		inner.Type, flag = format.TypeUnlink, format.FlagMovedOut
		inner.Path, inner.Above, inner.Parent = ev.OldPath, ev.OldAbove, ev.OldParent
	}
	ev.Flags |= flag
	inner.Flags = ev.Flags
	return l.write(need, func() {
		var renames, others []target
		for _, c := range l.consumers {
			_, wanted := l.concerns(c, &inner)
			if heir := inner; !wanted && !ev.Other.IsZero() { // It takes over the mark of the file that it replaces.
				heir.FID = ev.Other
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
		l.addEntry(renames, &ev.Entry, 0)
		l.addEntry(others, &inner.Entry, 0)
	})
}

package changelog

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/tree"
)

// settle finds out from the tree what came of an intent, and records that.
func (r *recovery) settle(intent Intent, ev storedEvent, e format.Entry) (err error) {
	r.lastSeen = max(r.lastSeen, e.Time)
	var entries []format.Entry
	if !r.now.Foreign {
		if entries, err = r.outcome(e); err != nil {
			return err
		}
	}
	// The tree tells only if nothing else can have changed it, and no outcome was lost.
	sure := r.last.Repaired == 0 && ((!r.lostCache && r.now.Covered) || (r.lostCache && r.last.Sync))
	return r.write(llog.NeedVital, func() {
		for n, e := range entries {
			if e.Flags |= format.FlagRecovered; !sure {
				e.Flags |= format.FlagUncertain
			}
			var targets []target
			for i := range ev.count() {
				t := ev.target(i)
				if t.consumer = r.byID[t.id]; t.consumer != nil && !t.consumer.pos.Aborted && t.consumer.Policy.Mask&e.Mask() != 0 {
					targets = append(targets, t)
				}
			}
			var settles Intent
			if n == len(entries)-1 { // In one record, or a crash between two would repeat the entry.
				settles, intent = intent, 0
			}
			r.addEntry(targets, &e, settles)
			r.scans.explain(e.FID, e.Parent, e.OldParent, e.Other)
		}
		r.writer.addSettled(intent)
	})
}

// outcome returns the entries of an intent: none if the operation did not happen.
func (r *recovery) outcome(e format.Entry) ([]format.Entry, error) {
	t := r.cfg.Tree
	named, err := t.StatLink(tree.Link{Parent: e.Parent, Name: tree.Base(e.Path)})
	if err != nil && !tree.IsAbsent(err) && !errors.Is(err, syscall.ENAMETOOLONG) && e.Type != format.TypeAdmin {
		return nil, err
	}
	exists := err == nil
	if e.Type == format.TypeRename && e.Flags&format.FlagMovedOut != 0 && e.Parent.IsZero() { // To another volume.
		if t.Holds(tree.Link{Parent: e.OldParent, Name: tree.Base(e.OldPath)}, e.FID) {
			return nil, nil
		}
		return []format.Entry{e}, nil
	}
	switch e.Type {
	case format.TypeCreate, format.TypeLink, format.TypeRename:
		// A new file has no FID in its intent, so only its age tells it from one that was there.
		if !exists || (named.FID != e.FID && (!e.FID.IsZero() || olderThan(&named, e.Time))) {
			return nil, nil
		}
		if named.Describe(&e); e.Flags&format.FlagReplaced != 0 && r.nameless(e.Other) {
			e.Flags |= format.FlagLastLink
		}
	case format.TypeUnlink:
		if exists && named.FID == e.FID {
			return nil, nil
		}
		if e.Stat.Valid = false; r.nameless(e.FID) {
			e.Flags |= format.FlagLastLink
		}
	case format.TypeClose:
		return r.writerOutcome(e), nil
	case format.TypeAttrib, format.TypeWrite:
		f, err := t.Stat(e.FID)
		if err == nil && olderThan(&f, e.Time) {
			return nil, nil
		}
		if e.Flags |= format.FlagUncertain; err == nil {
			f.Describe(&e)
		}
	default:
		e.Flags |= format.FlagUncertain
	}
	return []format.Entry{e}, nil
}

// olderThan errs towards no, as a wrong yes would lose an entry.
func olderThan(f *tree.File, intended format.Time) bool {
	return !changedSince(f.Changed(), intended-format.Time(recordingLag))
}

func (r *recovery) nameless(fid format.FID) bool {
	f, err := r.cfg.Tree.Stat(fid)
	return err != nil || f.Nlink == 0
}

// writerOutcome closes a file that was open for writing. The intent has the
// file's attributes from before its unreported writes.
func (r *recovery) writerOutcome(closed format.Entry) []format.Entry {
	before := closed.Stat
	// A power failure discards the hints. With this one, only a renamed file costs a scan.
	r.cfg.Tree.Hints.Add(closed.FID, tree.Link{Parent: closed.Parent, Name: tree.Base(closed.Path)})
	f, places, err := r.cfg.Tree.Locate(context.Background(), closed.FID, tree.OneName)
	if err == nil && !slices.ContainsFunc(places, func(p tree.Place) bool { return p.Path == closed.Path }) {
		closed.Path, closed.Parent = places[0].Path, places[0].Parent()
	}
	if f.FID == closed.FID {
		f.Describe(&closed)
	}
	if r.nameless(closed.FID) {
		closed.Flags |= format.FlagUnlinked
	}
	closed.Time = format.Now()
	write := closed
	write.Type, closed.Changed = format.TypeWrite, 0
	if !before.Valid || (before.Size == closed.Stat.Size && before.Mtime == closed.Stat.Mtime) {
		write.Flags |= format.FlagUncertain
	}
	closed.Flags |= format.FlagFinished
	return []format.Entry{write, closed}
}

// changedUnrecorded returns the consumers with a file whose ctime no record explains.
func (r *recovery) changedUnrecorded() ([]*Consumer, error) {
	s := r.newScan()
	for _, c := range r.consumers {
		s.since[c] = r.lastSeen + tree.ClockSlack + 1 // The scan allows for the slack, which here is on our side.
	}
	var changed []*Consumer
	s.report = func(ev *Event, targets []target) {
		for _, t := range targets {
			if _, explained := r.scans.explained[ev.FID]; !explained {
				changed = append(changed, t.consumer)
				delete(s.since, t.consumer)
			}
		}
	}
	err := s.roots()
	return changed, err
}

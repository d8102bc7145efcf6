package changelog

import (
	"slices"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/tree"
)

// Event is an entry with what it takes to decide who gets it.
type Event struct {
	format.Entry
	// Above and OldAbove are the directories above Path and OldPath, the nearest first.
	Above, OldAbove []format.FID
	// Aliases are the file's other names.
	Aliases []tree.Place
	// Set is the fileset that an admin event concerns, if any.
	Set *fileset.Set
}

// SetPlace says where the event happened.
func (ev *Event) SetPlace(p tree.Place) { ev.Path, ev.Above, ev.Parent = p.Path, p.Above, p.Parent() }

// SetOldPlace says where a renamed file came from.
func (ev *Event) SetOldPlace(p tree.Place) {
	ev.OldPath, ev.OldAbove, ev.OldParent = p.Path, p.Above, p.Parent()
}

// similarity is what the rate limit compares.
type similarity struct {
	typ    format.Type
	fid    format.FID
	path   string // of a file that has no FID
	uid    uint32
	result syscall.Errno
	valid  bool
}

func similarityOf(e *format.Entry) similarity {
	s := similarity{typ: e.Type, fid: e.FID, uid: e.Caller.UID, result: e.Result}
	if s.valid = e.Type != format.TypeAdmin && e.Flags&format.FlagRescan == 0; e.FID.IsZero() {
		s.path = e.Path
	}
	return s
}

// Interests reports whether any consumer with one of these bits would get the event.
func (l *Log) Interests(ev *Event, mask format.Mask) bool {
	if !l.Wants(mask) {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.audience(ev, mask)) > 0
}

// audience returns the consumers of an event, valid until the next call.
func (l *Log) audience(ev *Event, mask format.Mask) []target {
	targets := l.writer.targets[:0]
	for _, c := range l.consumers {
		if c.pos.Aborted || c.Policy.Mask&mask == 0 {
			continue
		}
		if flags, wanted := l.concerns(c, ev); wanted {
			targets = append(targets, target{consumer: c, id: c.ID, flags: flags})
		}
	}
	l.writer.targets = targets
	return targets
}

func (l *Log) concerns(c *Consumer, ev *Event) (format.Flags, bool) {
	// A caller who is not known may be one of the users.
	if users := c.Policy.Users; len(users) > 0 && ev.Caller.UID != format.NoID && !slices.Contains(users, ev.Caller.UID) {
		return 0, false
	}
	if ev.Type == format.TypeAdmin {
		return 0, c.Set.IsGlobal() || c.Set == ev.Set
	}
	here := l.covers(c, ev.FID, ev.Path, ev.Above)
	if ev.Type == format.TypeRename && ev.OldPath != "" {
		before := l.covers(c, ev.FID, ev.OldPath, ev.OldAbove)
		other := !ev.Other.IsZero() && l.covers(c, ev.Other, ev.Path, ev.Above)
		if ev.Flags&format.FlagExchange == 0 {
			here = here || other // It takes over the mark of the file that it replaces.
		}
		switch {
		case ev.Result != 0:
		case here && !before:
			return format.FlagMovedIn, true
		case before && !here:
			return format.FlagMovedOut, true
		}
		here = here || before || other
	}
	return 0, here || slices.ContainsFunc(ev.Aliases, func(p tree.Place) bool { return l.covers(c, ev.FID, p.Path, p.Above) })
}

// covers reports whether a file, under this name, is one of the consumer's.
func (l *Log) covers(c *Consumer, fid format.FID, path string, above []format.FID) bool {
	if !c.Set.Contains(fid, above) {
		return false
	}
	if len(c.Policy.Exclude) == 0 {
		return true
	}
	rel, _ := l.cfg.Tree.Rel(path)
	return !c.Policy.Excludes(path, rel)
}

// Aliases returns the known names of a file that has several, if they can matter.
func (l *Log) Aliases(fid format.FID) []tree.Place {
	if !l.Selective() {
		return nil
	}
	_, places, _ := l.cfg.Tree.Locate(l.ctx, fid, tree.Known) // It may know none.
	return places
}

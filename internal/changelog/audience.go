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
func (ev *Event) SetPlace(p tree.Place) {
	ev.Path = p.Path
	ev.Above = p.Above
	ev.Parent = p.Parent()
}

// SetOldPlace says where a renamed file came from.
func (ev *Event) SetOldPlace(p tree.Place) {
	ev.OldPath = p.Path
	ev.OldAbove = p.Above
	ev.OldParent = p.Parent()
}

// Interests reports whether any consumer with one of these bits would get the event.
func (l *Log) Interests(ev *Event, mask format.Mask) bool {
	if !l.Wants(mask) {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.audience.of(ev, mask)) > 0
}

// Aliases returns the known names of a file that has several, if they can matter.
func (l *Log) Aliases(fid format.FID) []tree.Place {
	if !l.Selective() {
		return nil
	}
	_, places, _ := l.cfg.Tree.Locate(l.ctx, fid, tree.Known) // It may know none.
	return places
}

// audience decides who gets an event, by the consumers' masks, users, filesets and excludes.
// It looks at nothing but the event and the consumers.
type audience struct {
	consumers *consumerSet
	tree      *tree.Tree // only to make paths relative
	targets   []target   // the memory of the latest answer
}

// of returns the consumers that have one of the bits of mask and get the event. The slice is
// valid until the next call.
func (a *audience) of(ev *Event, mask format.Mask) []target {
	targets := a.targets[:0]
	for _, c := range a.consumers.all {
		if c.pos.Aborted || c.Policy.Mask&mask == 0 {
			continue
		}
		if flags, wanted := a.concerns(c, ev); wanted {
			targets = append(targets, target{consumer: c, id: c.ID, flags: flags})
		}
	}
	a.targets = targets
	return targets
}

// concerns reports whether an event is about the consumer's users and files, and returns the
// flags that its entry has for that consumer alone.
func (a *audience) concerns(c *Consumer, ev *Event) (format.Flags, bool) {
	if !selectsUser(c.Policy.Users, ev.Caller.UID) {
		return 0, false
	}
	if ev.Type == format.TypeAdmin {
		return 0, c.Set.IsGlobal() || c.Set == ev.Set
	}
	if ev.Type == format.TypeRename && ev.OldPath != "" {
		if flags, wanted := a.concernsRename(c, ev); wanted {
			return flags, true
		}
	} else if a.covers(c, ev.FID, ev.Path, ev.Above) {
		return 0, true
	}
	for _, alias := range ev.Aliases {
		if a.covers(c, ev.FID, alias.Path, alias.Above) {
			return 0, true
		}
	}
	return 0, false
}

// selectsUser applies a list of users. A caller who is not known may be one of them.
func selectsUser(users []uint32, uid uint32) bool {
	return len(users) == 0 || uid == format.NoID || slices.Contains(users, uid)
}

// concernsRename looks at both ends of a rename, and at the file that it replaces or exchanges with.
func (a *audience) concernsRename(c *Consumer, ev *Event) (format.Flags, bool) {
	before := a.covers(c, ev.FID, ev.OldPath, ev.OldAbove)
	after := a.covers(c, ev.FID, ev.Path, ev.Above)
	other := !ev.Other.IsZero() && a.covers(c, ev.Other, ev.Path, ev.Above)
	if ev.Flags&format.FlagExchange == 0 {
		after = after || other // It takes over the mark of the file that it replaces.
	}
	succeeded := ev.Result == 0
	switch {
	case succeeded && after && !before:
		return format.FlagMovedIn, true
	case succeeded && before && !after:
		return format.FlagMovedOut, true
	}
	return 0, before || after || other
}

// covers reports whether a file, under this name, is one of the consumer's.
func (a *audience) covers(c *Consumer, fid format.FID, path string, above []format.FID) bool {
	if !c.Set.Contains(fid, above) {
		return false
	}
	if len(c.Policy.Exclude) == 0 {
		return true
	}
	rel, _ := a.tree.Rel(path)
	return !c.Policy.Excludes(path, rel)
}

// similarity is what the rate limit compares. The zero value is similar to no entry.
type similarity struct {
	typ     format.Type
	fid     format.FID
	path    string // of a file that has no FID
	uid     uint32
	result  syscall.Errno
	limited bool // the rate limit applies to this kind of entry
}

func similarityOf(e *format.Entry) similarity {
	s := similarity{typ: e.Type, fid: e.FID, uid: e.Caller.UID, result: e.Result}
	s.limited = e.Type != format.TypeAdmin && e.Flags&format.FlagRescan == 0
	if e.FID.IsZero() {
		s.path = e.Path
	}
	return s
}

// dropsAsRepeat reports whether the consumer's rate limit drops an entry.
func (c *Consumer) dropsAsRepeat(s *similarity) bool {
	return c.Policy.RateLimit && s.limited && c.latest == *s
}

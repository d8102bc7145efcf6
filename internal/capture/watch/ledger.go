package watch

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// The ledger is what the entries so far have told consumers about the names that a
// round mentions. Each change to it is reported, and each is possible at its place in
// the feed. One with no event for its cause stands in for operations that were merged
// away, and is flagged as uncertain.

var errTangled = errors.New("the order of some directory moves could not be established")

// slot is a name in a directory.
type slot struct {
	link   tree.Link
	events []*event
	passed int   // how far after has searched them
	known  bool  // false until an event has shown what has the name
	holder *file // nil if the name is free

	leftBy    *file // scratch for findDoubts; with halves, the file that was just deleted here
	contested bool  // a rename to it may have been merged away
}

// after returns the event on this name that follows e. Calls must go forward.
func (s *slot) after(e *event) *event {
	s.passed += slices.Index(s.events[s.passed:], e)
	if s.passed+1 == len(s.events) {
		return nil
	}
	return s.events[s.passed+1]
}

// file is a file or directory that a round has met.
type file struct {
	fid        format.FID
	dir        bool
	events     []*event // those on its names that are not done
	replacedBy *event
	among      []tree.Link // of a deleted directory: the names that it may have had
	names      []*slot
	doomed     []*event // deletions that happened later than their events say
	contents   []*slot  // of a directory: names that doubtful files have had in it
	used       []use    // of a directory: what has been done to files below it

	listed   bool // scratch for findDoubts
	counted  bool // its link count changes in the round
	dead     bool // it ends in the round
	doubtful bool
	visited  []*slot // if doubtful: the names that its events mention,
	final    []*slot // and those of them that it has as the round ends

	looked bool
	state  *tree.File // nil if it is gone
}

// next returns the file's next event in the round, if any.
func (f *file) next() *event {
	for len(f.events) > 0 && f.events[0].done {
		f.events = f.events[1:]
	}
	if len(f.events) == 0 || !f.events[0].due {
		return nil
	}
	return f.events[0]
}

// boundFor returns a name that the file is yet to have and no event gives it. Then
// it must have left s by a rename, and was not deleted there.
func (f *file) boundFor(s *slot) *slot {
	lacks := func(other *slot) bool { return other == s || (other.known && other.holder != f) }
	if e := f.next(); e != nil {
		if !e.has(unix.FAN_CREATE) && lacks(e.from) {
			return e.from
		}
		return nil
	}
	if i := slices.IndexFunc(f.final, lacks); i >= 0 {
		return f.final[i]
	}
	if i := slices.IndexFunc(f.doomed, func(e *event) bool { return e.from.holder != f }); i >= 0 && f.doomAt(s) == nil {
		return f.doomed[i].from
	}
	return nil
}

func (f *file) doomAt(s *slot) *event {
	if i := slices.IndexFunc(f.doomed, func(e *event) bool { return e.from == s }); i >= 0 {
		return f.doomed[i]
	}
	return nil
}

// spare returns a name that the file does not keep, if any.
func (f *file) spare() *slot {
	for _, s := range slices.Backward(f.names) {
		if !slices.Contains(f.final, s) {
			return s
		}
	}
	return nil
}

func (r *round) hold(f *file, s *slot) {
	s.known, s.holder, f.names = true, f, append(f.names, s)
	if f.dir {
		r.dirs.put(f.fid, dir{link: s.link})
	}
	if f.doubtful {
		parent := r.fileFor(s.link.Parent, true)
		parent.contents = append(parent.contents, s)
	}
}

func (s *slot) release() {
	if f := s.holder; f != nil {
		f.names, s.holder = without(f.names, s), nil
	}
}

// bring gives a file a name that it is known to have had by now.
func (r *round) bring(f *file, s *slot) {
	from := f.spare()
	if from == nil && len(f.names) > 0 && (f.dir || f.next() != nil) {
		from = f.names[0]
	}
	switch {
	case s.holder == f, r.err != nil:
	case !s.known: // It has had it all along.
		r.hold(f, s)
	case from != nil:
		r.move(from, s, nil)
	case f.dir:
		r.fail(errTangled)
	default:
		r.vacate(s)
		r.link(f, s, nil)
	}
}

// link gives a file a free name.
func (r *round) link(f *file, s *slot, cause *event) {
	r.reportLink(f, s, cause)
	r.hold(f, s)
}

// unlink takes a name from its holder.
func (r *round) unlink(s *slot, cause *event, flags format.Flags) {
	f := s.holder
	if cause == nil {
		cause = f.doomAt(s)
	}
	f.doomed = without(f.doomed, cause)
	r.empty(f)
	s.release()
	r.reportUnlink(f, s, cause, flags)
	r.bury(f, s)
}

// empty clears a directory that is about to go.
func (r *round) empty(f *file) {
	r.emptying = append(r.emptying, f.fid)
	for i := 0; i < len(f.contents) && r.err == nil; i++ {
		r.vacate(f.contents[i])
	}
	r.emptying = r.emptying[:len(r.emptying)-1]
}

func (r *round) bury(f *file, s *slot) {
	if f.dir {
		r.dirs.put(f.fid, dir{link: s.link, removed: true})
	}
}

// vacate frees a name whose holder must have lost it by now.
func (r *round) vacate(s *slot) {
	f := s.holder
	if f == nil {
		return
	}
	next := f.boundFor(s)
	switch {
	case next != nil && r.stepAside(s, next):
	case next != nil && f.dir:
		r.fail(errTangled)
	default: // A file that is still needed gets a link when its time comes.
		r.unlink(s, nil, 0)
	}
}

// stepAside moves a name's holder to the name that it is bound for, or else to
// another that it has had. It reports false if none is free.
func (r *round) stepAside(s, next *slot) bool {
	for _, to := range append([]*slot{next}, s.holder.visited...) {
		if to != nil && to.known && to.holder == nil && r.canHold(s.holder, to) {
			r.move(s, to, nil)
			return true
		}
	}
	// A directory cannot be dropped and linked again, so it may hurry another's end.
	if !s.holder.dir || next == nil || next.holder == nil || !next.holder.doubtful || next.holder.boundFor(next) != nil ||
		next.holder.next() != nil || r.isBelow(s, next.holder) || !r.canHold(s.holder, next) {
		return false
	}
	r.move(s, next, nil)
	return true
}

// liftOut makes way for a directory to move to a name that the ledger has below it.
// One of the directories between them must have left by now.
func (r *round) liftOut(s *slot, f *file) {
	if !r.isBelow(s, f) {
		return
	}
	above := r.spotOf(s.link).Above
	r.emptying = append(r.emptying, f.fid)
	for _, fid := range above[:slices.Index(above, f.fid)] {
		if g := r.files[fid]; g != nil && g.doubtful && len(g.names) == 1 && r.stepAside(g.names[0], g.boundFor(g.names[0])) {
			break
		}
	}
	r.emptying = r.emptying[:len(r.emptying)-1]
}

// canHold reports whether a file could move into the directory of a name.
func (r *round) canHold(f *file, s *slot) bool {
	return !r.dirs.isRemoved(s.link.Parent) && !r.isBelow(s, f) &&
		!slices.ContainsFunc(r.spotOf(s.link).Above, func(dir format.FID) bool { return slices.Contains(r.emptying, dir) })
}

func (r *round) isBelow(s *slot, f *file) bool {
	return f.dir && slices.Contains(r.spotOf(s.link).Above, f.fid)
}

// move renames the holder of one name to another, whoever has that.
func (r *round) move(from, onto *slot, cause *event) {
	f := from.holder
	r.liftOut(onto, f)
	if other := onto.holder; other != nil && !r.group.detail.halves {
		switch next := other.boundFor(onto); {
		case other == f: // Between two names of one file a rename does nothing.
			r.unlink(onto, nil, 0)
		case next != nil:
			// If it is bound for the name that comes free, this is half of an exchange.
			if next == from || !r.stepAside(onto, next) {
				r.exchange(from, onto, cause, format.FlagUncertain)
				return
			}
		case other.doomAt(onto) != nil || other.dir != f.dir:
			r.vacate(onto)
		default:
			r.empty(other)
		}
	}
	if from.holder != f || r.isBelow(onto, f) {
		r.fail(errTangled)
		return
	}
	r.reportMove(from, onto, cause)
	if replaced := onto.holder; replaced != nil {
		onto.release()
		r.bury(replaced, onto)
	}
	from.release()
	r.hold(f, onto)
	r.moved(f, from, onto)
}

// exchange swaps the holders of two names.
func (r *round) exchange(a, b *slot, cause *event, flags format.Flags) {
	f, g := a.holder, b.holder
	r.liftOut(b, f)
	r.liftOut(a, g)
	if a.holder != f || b.holder != g || r.isBelow(b, f) || r.isBelow(a, g) {
		r.fail(errTangled)
		return
	}
	r.reportExchange(a, b, cause, flags)
	a.release()
	b.release()
	r.hold(f, b)
	r.hold(g, a)
	r.moved(f, a, b)
	r.moved(g, b, a)
}

func (r *round) moved(f *file, from, onto *slot) {
	if r.members.move(f.fid, from.link, onto.link); f.dir {
		r.dirs.moved()
		r.repeatUses(f)
	}
	delete(r.found, f.fid)
}

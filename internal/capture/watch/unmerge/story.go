package unmerge

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// story is the explanation of one batch, while it is being made.
type story struct {
	history *History
	batch   Batch
	tokens  []*token
	end     int // the tokens from here on are the look ahead
	bursts  []*burst
	names   []*name
	byLink  map[tree.Link]*name
	facts   map[format.FID]*facts
	// lastDirMove is the index of the last event on a name that a directory has left, or -1.
	lastDirMove int

	tails    map[int32]Event      // those that the batch began with
	counts   map[int32]format.FID // by thread, the file that its next event links or unlinks
	removing []Event              // the tails of the threads that are within rmdir

	now       int                    // the index of the event that is being told
	unsettled map[format.FID][]*name // by directory
	dirs      []format.FID           // the keys of that, in order
	steps     []step
}

// step is a Step whose files may yet be identified.
type step struct {
	Step
	file, other *file
}

// tell adds a step. One with no cause is uncertain.
func (s *story) tell(kind Kind, cause *token, f *file, n *name) *step {
	told := step{Step: Step{Kind: kind, Cause: -1, Link: n.link, Uncertain: true}, file: f}
	if cause != nil {
		told.Cause, told.Uncertain = cause.index, false
	}
	s.steps = append(s.steps, told)
	return &s.steps[len(s.steps)-1]
}

// placed returns the cause of an operation that may be hidden, unless a directory has
// moved since. Then its path is not sure.
func (s *story) placed(cause *token) *token {
	if cause == nil || cause.index < s.lastDirMove {
		return nil
	}
	return cause
}

func (s *story) tellAll() {
	s.unsettled = map[format.FID][]*name{}
	for _, t := range s.tokens[:s.end] {
		s.now = t.index
		if t.name != nil {
			s.reach(t)
		}
		if t.rename != nil {
			s.tellRename(t.rename)
		} else if t.name != nil {
			s.tellFirst(t)
		}
		if t.name != nil {
			s.doubtAfter(t)
		} else {
			s.tellOpening(t)
			s.steps = append(s.steps, step{Step: Step{Kind: Pass, Cause: t.index}})
		}
		if t.index+1 == t.windowEnd {
			s.endWindow()
		}
	}
}

// reach comes before the first step about an event on a name.
func (s *story) reach(t *token) {
	n, dir := t.name, t.Link.Parent
	if n.reached > 0 && n.tokens[n.reached-1].index >= t.index {
		return
	}
	s.enterDir(dir)
	if n.settled == n.reached {
		if s.unsettled[dir] == nil {
			s.dirs = append(s.dirs, dir)
		}
		s.unsettled[dir] = append(s.unsettled[dir], n)
	}
	n.reached++
	// What is done inside a directory is placed by its first name, which is not known
	// if it moves in the look ahead.
	movesLater := t.hides && n.tokens[len(n.tokens)-1].index >= s.end && n.has(movedFrom)
	if t.isDir() && (t.replaces || movesLater) {
		s.tell(Tangle, nil, nil, n)
	}
}

// enterDir gives a directory its name before the first step about what is in it.
func (s *story) enterDir(dir format.FID) {
	f := s.factsOf(dir)
	n := f.home
	f.home = nil
	switch {
	case n == nil:
	case n.reached > 0 || n.doubted:
		s.found(n, dir, true)
	case !n.tokens[0].isOnly(created): // Else it is used a moment before its creation is queued.
		s.holder(n, dir, true)
	}
}

func (s *story) doubtAfter(t *token) {
	if t.hides || t.replaces {
		t.name.doubted, t.name.hiddenUntil = true, t.windowEnd
	}
}

// tellFirst tells the creation or deletion that has queued an event. If it has several
// operations they all happened, so a wrong guess at their order costs only detail.
func (s *story) tellFirst(t *token) {
	n, cause := t.name, t
	if !t.isSingle() {
		cause = s.placed(t)
	}
	if t.pending&deleted != 0 && (t.isSingle() || (t.pending == t.Mask&NameEvents && s.isDeletedFirst(t))) {
		s.holder(n, t.removes, t.isDir())
		s.take(n, cause)
		t.pending &^= deleted
		s.doubtAfter(t)
		if !t.isDir() { // An opening or the look may yet identify the next file.
			return
		}
	}
	if t.pending&created != 0 && (t.isSingle() || s.isCreatedFirst(t)) {
		s.vacate(n)
		s.give(n, format.FID{}, t.isDir(), cause)
		t.pending &^= created
		s.doubtAfter(t)
		s.tellOpeningAhead(t)
	}
}

// tellOpeningAhead identifies a new file that is opened just after the end of the batch.
func (s *story) tellOpeningAhead(creation *token) {
	n, next := creation.name, creation.next
	if next == nil || next.index < s.end || next.Link != creation.Link {
		return
	}
	if n.reached == len(n.tokens) || n.tokens[n.reached].index > next.index {
		s.tellOpening(next)
	}
}

func (s *story) isDeletedFirst(t *token) bool {
	switch n := t.name; {
	case !t.removes.IsZero():
		return true
	case n.known:
		return n.holder != nil && n.holder.dir == t.isDir() && !t.has(movedFrom|movedTo)
	case !t.isOnly(t.Mask & (created | deleted)):
		return false
	case t.isDir():
		return n.sight.Exists
	}
	return t.prev.isSelf(counted) && s.factsOf(t.prev.FID).first == t.prev.index
}

func (s *story) isCreatedFirst(t *token) bool {
	n := t.name
	if n.known {
		return n.holder == nil
	}
	lastIsRename := !n.sight.Exists && len(n.tokens) == 1 && !t.has(deleted)
	return !t.has(movedFrom) || !t.next.mayEndRename() || lastIsRename
}

// tellOpening identifies a new file by the opening that follows its creation.
func (s *story) tellOpening(t *token) {
	n := s.byLink[t.Link]
	if n == nil || n.reached == 0 || s.factsOf(t.FID).openedAs != t {
		return
	}
	if last := n.tokens[n.reached-1]; last.Thread == t.Thread && last.has(created) && !last.isDir() {
		s.found(n, t.FID, false)
	}
}

func (s *story) tellRename(r *rename) {
	from, to, dir := r.from.name, r.to.name, r.from.isDir()
	s.reach(r.to)
	from.renames--
	to.renames--
	r.from.pending &^= movedFrom
	r.to.pending &^= movedTo
	if !r.timed {
		s.doubtAfter(r.from)
		s.doubtAfter(r.to)
	}
	if r.first && from.reached == 1 && r.from.pending&created == r.from.Mask&created && !from.known {
		from.doubted = from.stale
	}
	before := len(s.steps)
	f := s.holder(from, r.fid, dir)
	isProved := !from.doubted || !r.fid.IsZero()
	victim := s.victimOf(r)
	if dir && (!isProved || slices.ContainsFunc(s.steps[before:], func(told step) bool { return told.Uncertain })) {
		s.tell(Tangle, nil, nil, from)
		s.tell(Tangle, nil, nil, to)
	}
	s.factsOf(f.fid).home = nil
	f.fresh = false
	s.put(from, nil)
	s.put(to, f)
	to.doubted = to.doubted || !isProved
	told := s.tell(Rename, r.from, f, from)
	told.Target, told.other = to.link, victim
	told.Uncertain = !r.sure || (!r.timed && s.placed(r.from) == nil)
	s.doubtAfter(r.from)
	s.doubtAfter(r.to)
}

// victimOf returns the file that a rename replaces, or nil if none is known.
func (s *story) victimOf(r *rename) *file {
	n, dir, fid := r.to.name, r.to.isDir(), r.victim
	if fid.IsZero() && dir && r.to.isSingle() {
		fid = r.to.removes
	}
	switch f := n.holder; {
	case !fid.IsZero():
		s.holder(n, fid, dir)
	case f == nil:
		return nil
	case f.dir != dir, n.pending(deleted, dir) != nil:
		s.vacate(n)
		return nil
	case n.doubted || !r.timed || !r.sure:
		s.emptyDir(f)
		return nil
	}
	s.emptyDir(n.holder)
	return n.holder
}

// endWindow tells what is still hidden, since nothing merges into the next window.
func (s *story) endWindow() {
	dirs := s.dirs
	s.dirs = nil
	for _, dir := range dirs {
		s.settleIn(dir)
		if s.unsettled[dir] != nil {
			s.dirs = append(s.dirs, dir)
		}
	}
}

// emptyDir comes before the removal of a file, which may be a directory.
func (s *story) emptyDir(f *file) {
	if f.dir && !f.fid.IsZero() {
		s.settleIn(f.fid)
	}
}

func (s *story) settleIn(dir format.FID) {
	names := s.unsettled[dir]
	delete(s.unsettled, dir)
	for _, n := range names {
		if n.renames > 0 || n.tokens[n.reached-1].index > s.now {
			s.unsettled[dir] = append(s.unsettled[dir], n)
			continue
		}
		s.settle(n)
	}
}

// settle tells the creations and deletions that the events on a name still hide. After the
// last event, it leads the name to what the look found.
func (s *story) settle(n *name) {
	isLast := n.reached == len(n.tokens)
	for _, t := range n.tokens[n.settled:n.reached] {
		ends := isLast && t == n.tokens[n.reached-1]
		f := n.holder
		// A file may lose the name and get it back. A directory that was seen has never been deleted.
		stays := f != nil && (ends || f.dir) && n.sight.Exists && f.fid == n.sight.FID
		if t.pending&created != 0 && n.holder == nil && (t.pending&deleted != 0 || !ends || !n.sight.Exists) {
			s.give(n, format.FID{}, t.isDir(), s.placed(t))
			n.doubted = true
		}
		if t.pending&deleted != 0 && n.holder != nil && !stays {
			s.tellHiddenDeletion(t, ends)
		}
	}
	switch {
	case !isLast:
	case !n.sight.Exists && !n.known:
		s.put(n, &file{dir: n.tokens[0].isDir()})
		s.take(n, nil)
	case !n.sight.Exists:
		s.vacate(n)
	case !n.sight.FID.IsZero():
		s.found(n, n.sight.FID, n.sight.Dir)
	case n.holder != nil:
		n.holder.foreign = true
	}
	n.settled = n.reached
	n.doubted = n.doubted && !isLast
}

func (s *story) tellHiddenDeletion(t *token, ends bool) {
	n, f := t.name, t.name.holder
	if end := s.factsOf(f.fid).end; ends || (end != nil && end.index < t.windowEnd) {
		s.vacate(n)
		return
	}
	s.takeFromAny(n, n.pending(deleted, f.dir))
	n.doubted = true // The holder may have come after the deletion, and be there still.
}

func (s *story) finish() []Step {
	steps := make([]Step, 0, len(s.steps))
	for _, told := range s.steps {
		if f := told.file; f != nil {
			if f.foreign {
				continue
			}
			told.FID, told.Dir = f.id(), f.dir
			if s.factsOf(f.fid).guessed {
				told.FID = Unknown
			}
		}
		if told.other != nil {
			told.Other = told.other.id()
		}
		if told.Kind == Rename && told.Dir && told.FID == Unknown {
			// Events inside the directory cannot be matched with this move.
			steps = append(steps, Step{Kind: Tangle, Cause: -1, Link: told.Link}, Step{Kind: Tangle, Cause: -1, Link: told.Target})
		}
		steps = append(steps, told.Step)
	}
	return steps
}

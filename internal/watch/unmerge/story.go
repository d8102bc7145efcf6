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
	// firstMention has the index of the first event on each file, or in each directory.
	firstMention map[format.FID]int

	now     int // the index of the event that is being read
	window  uint64
	bursts  map[int32]*burst
	threads []*burst // the same, in order
	reached []*token // this window's events on names
	merged  []*token // those of them that may still have pending bits

	where    map[format.FID][]*name // names that each file has had
	bornAt   map[*file]int          // of directories
	lastIn   map[format.FID]int     // the index of the last event on a name in each directory
	removals []*removal
	steps    []step
}

// step is a Step whose files may yet be identified.
type step struct {
	Step
	file, other *file
}

func newStory(h *History, b Batch) *story {
	s := &story{
		history: h, batch: b, end: len(b.Events), tokens: h.ahead,
		firstMention: map[format.FID]int{}, bursts: map[int32]*burst{}, where: map[format.FID][]*name{},
		bornAt: map[*file]int{}, lastIn: map[format.FID]int{},
	}
	for _, e := range slices.Concat(b.Events[len(s.tokens):], b.Ahead) {
		s.tokens = append(s.tokens, &token{Event: e, pending: e.Mask & NameEvents})
	}
	byThread, byName := map[int32]*token{}, map[tree.Link]*token{}
	for i, t := range slices.Backward(s.tokens) {
		t.index, t.previous, t.windowEnd = i, -1, i+1
		if i+1 < len(s.tokens) && s.tokens[i+1].Window == t.Window {
			t.windowEnd = s.tokens[i+1].windowEnd
		}
		t.next, byThread[t.Thread] = byThread[t.Thread], t
		if t.next != nil {
			t.next.previous = i
		}
		s.firstMention[t.FID], s.firstMention[t.Link.Parent] = i, i
		if !t.isOnName() {
			continue
		}
		t.nextOnName, byName[t.Link] = byName[t.Link], t
		s.lastIn[t.Link.Parent] = max(i, s.lastIn[t.Link.Parent])
	}
	return s
}

func (s *story) burstOf(t *token) *burst {
	b := s.bursts[t.Thread]
	if b == nil {
		b = newBurst()
		s.bursts[t.Thread] = b
		s.threads = append(s.threads, b)
	}
	return b
}

func (s *story) pass(t *token) {
	s.steps = append(s.steps, step{Step: Step{Kind: Pass, Cause: t.index}})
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

func (s *story) finish() []Step {
	steps := make([]Step, 0, len(s.steps))
	for _, told := range s.steps {
		if f := told.file; f != nil {
			if f.foreign {
				continue
			}
			told.FID, told.Dir = f.id(), f.dir
		}
		if f := told.other; f != nil {
			told.Other, told.OtherDir = f.id(), f.dir
		}
		steps = append(steps, told.Step)
		if told.Dir && told.Kind == Rename && IsUnknown(told.FID) {
			// Events inside the directory cannot be matched with this move.
			steps[len(steps)-1] = Step{Kind: Tangle, Cause: -1, Link: told.Link}
			steps = append(steps, Step{Kind: Tangle, Cause: -1, Link: told.Target})
		}
	}
	return steps
}

func (s *story) put(n *name, f *file) {
	n.known, n.holder, n.doubted = true, f, false
	if f != nil && !f.fid.IsZero() && !slices.Contains(s.where[f.fid], n) {
		s.where[f.fid] = append(s.where[f.fid], n)
	}
}

// give tells that a file gets a name that is free.
func (s *story) give(n *name, fid format.FID, dir bool, cause *token) *step {
	f := s.history.newFile(fid, dir)
	if dir && cause != nil {
		s.bornAt[f] = cause.index
	}
	s.put(n, f)
	return s.tell(Create, cause, f, n)
}

// take tells that a name's holder loses it.
func (s *story) take(n *name, cause *token) *step {
	f := n.holder
	if f.dir {
		s.settleEmptiedDirs()
		s.noteRemoval(n, f, cause)
	}
	s.put(n, nil)
	return s.tell(Delete, cause, f, n)
}

// tangle gives up on a name that a directory may have come to or left.
func (s *story) tangle(n *name) {
	s.tell(Tangle, nil, nil, n)
	n.known, n.holder, n.doubted = false, nil, false
}

// isSuspect reports whether a name's holder may have been replaced unseen.
func (s *story) isSuspect(n *name) bool {
	return n.doubted || slices.ContainsFunc(n.tokens, func(t *token) bool {
		return t.has(movedTo) && s.burstOf(t).mayRefill(t)
	})
}

// findPending returns an event on a name that has an operation of this kind left to tell.
func (n *name) findPending(bit uint64) *token {
	if i := slices.IndexFunc(n.tokens, func(t *token) bool { return t.pending&bit != 0 && t.begun }); i >= 0 {
		return n.tokens[i]
	}
	return nil
}

func (n *name) hasHad(bits uint64) bool {
	return slices.ContainsFunc(n.tokens, func(t *token) bool { return t.has(bits) })
}

// vacate frees a name that is known to be free by now.
func (s *story) vacate(n *name) {
	if t := n.findPending(movedFrom); t != nil && n.holder != nil {
		s.renameHidden(t, nil)
	}
	if t := n.findPending(deleted); t != nil && n.holder != nil {
		s.delete(t, format.FID{})
	}
	s.drop(n)
}

// drop frees a name by an uncertain step.
func (s *story) drop(n *name) {
	switch f := n.holder; {
	case f == nil:
	case f.dir && (s.isSuspect(n) || n.hasHad(movedFrom|movedTo)):
		s.tangle(n)
	default:
		s.take(n, nil)
	}
}

// holder returns the file that is known to have a name by now. If the steps so far say
// otherwise, it adds some. The FID may be zero.
func (s *story) holder(n *name, fid format.FID, dir bool) *file {
	if t := n.findPending(created); t != nil && n.holder == nil && t.isDir() == dir {
		s.create(t, format.FID{})
	}
	f := n.holder
	switch {
	case !n.known:
	case f != nil && f.dir == dir && s.canBe(n, fid):
		if !fid.IsZero() {
			f.fid = fid
		}
		s.put(n, f)
		return f
	case dir && (s.isSuspect(n) || n.hasHad(movedFrom|movedTo) || s.hasBeenUsed(fid)):
		// Nobody would list a directory that is told as new, so it must be empty.
		s.tangle(n)
	default:
		s.drop(n)
		s.give(n, fid, dir, nil)
		return n.holder
	}
	s.put(n, s.history.newFile(fid, dir))
	return n.holder
}

// canBe reports whether a name's holder can be taken for the file with this FID.
func (s *story) canBe(n *name, fid format.FID) bool {
	f := n.holder
	switch {
	case fid.IsZero():
		return !s.isSuspect(n)
	case !f.fid.IsZero():
		return f.fid == fid
	}
	// Its earlier steps get the FID too, and a rename must not get that of a later file.
	return !s.isSuspect(n) && (!f.moved || !n.hasHad(created))
}

func (s *story) hasBeenUsed(dir format.FID) bool {
	_, used := s.lastIn[dir]
	return used && s.firstMention[dir] <= s.now
}

// settle tells the operations that an event still hides.
func (s *story) settle(t *token) {
	n := t.name
	for t.pending != 0 {
		switch held := n.holder != nil; {
		case t.pending&created != 0 && (!held || t.pending&(deleted|movedFrom) == 0):
			s.create(t, format.FID{})
		case t.pending&movedFrom != 0:
			s.renameHidden(t, nil)
		case t.pending&deleted != 0:
			s.delete(t, format.FID{})
		default:
			s.arriveFromNowhere(t)
		}
	}
}

// settleEmptiedDirs comes before the removal of a directory, which may be any that
// has no more events in it.
func (s *story) settleEmptiedDirs() {
	var emptied []*token
	s.merged = slices.DeleteFunc(s.merged, func(t *token) bool {
		dir := t.Link.Parent
		due := t.begun && s.batch.Removed[dir] && s.lastIn[dir] < s.now
		if due {
			emptied = append(emptied, t)
		}
		return due || t.pending == 0
	})
	s.settleAll(emptied)
}

func (s *story) settleAll(tokens []*token) {
	for _, t := range tokens {
		if t.pending&movedFrom != 0 && t.name.holder != nil {
			s.renameHidden(t, nil)
		}
	}
	for _, t := range slices.Backward(tokens) { // A directory's contents go before it does.
		s.settle(t)
	}
}

// endWindow tells what is still hidden, since nothing merges into the next window.
func (s *story) endWindow() {
	for _, b := range s.threads {
		s.finishOperation(b)
	}
	merged := s.merged
	s.merged = nil
	s.settleAll(merged)
	for _, t := range s.reached {
		t.name.doubted = s.isSuspect(t.name)
	}
	for _, t := range s.reached {
		t.name.tokens = nil
	}
	s.reached, s.threads = nil, nil
	clear(s.bursts)
}

// verify brings each name to what the look found. One that has changed again is left
// to the next batch.
func (s *story) verify() {
	s.now = s.end
	for _, t := range s.tokens[:s.end] {
		if !t.isOnName() || t.nextOnName != nil {
			continue
		}
		n, sight := t.name, s.batch.Seen[t.Link]
		switch {
		case !sight.Exists:
			s.drop(n)
			s.put(n, nil)
		case sight.FID.IsZero() && n.holder != nil:
			n.holder.foreign = true
		default:
			s.holder(n, sight.FID, sight.Dir)
		}
	}
}

package unmerge

// This file keeps track of which file has each name. Every change to that is a step,
// except where a step's FID only comes to light.

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// name is a name in a directory, as the steps so far have left it.
type name struct {
	link   tree.Link
	known  bool  // false until an event has shown whether a file has it
	holder *file // nil if it is free
	// doubted says that hidden operations may have changed it. They may do so up to the
	// index hiddenUntil. It is stale if it was doubted as the batch began.
	doubted, stale bool
	hiddenUntil    int

	sight   Sight
	tokens  []*token
	mask    uint64 // of all of them
	reached int    // how many of them the story has come to,
	settled int    // and how many of those have nothing more to tell
	renames int    // from or to it, that are yet to be told
}

// file is what has one name. Two hard links are two of these.
type file struct {
	fid     format.FID // zero until it is known; then its earlier steps get it too
	dir     bool
	foreign bool // it is a btrfs subvolume
	fresh   bool // a step of this batch has created it under the name that it has
}

func (f *file) id() format.FID {
	if f.fid.IsZero() {
		return Unknown
	}
	return f.fid
}

func (s *story) nameOf(link tree.Link) *name {
	if n := s.byLink[link]; n != nil {
		return n
	}
	was := s.history.recall(link)
	n := &name{link: link, known: was.Known, doubted: was.Doubted, stale: was.Doubted, sight: s.batch.Seen[link]}
	if !was.FID.IsZero() {
		n.holder = &file{dir: was.Dir, foreign: was.Foreign}
		if was.FID != Unknown {
			n.holder.fid = was.FID
		}
	}
	if !n.sight.FID.IsZero() {
		s.factsOf(n.sight.FID).seenAt = n
	}
	s.byLink[link], s.names = n, append(s.names, n)
	return n
}

func (n *name) summary() Name {
	summary := Name{Link: n.link, Known: n.known, Doubted: n.doubted}
	if f := n.holder; f != nil {
		summary.FID, summary.Dir, summary.Foreign = f.id(), f.dir, f.foreign
	}
	return summary
}

// has reports whether any event on the name has one of these bits.
func (n *name) has(bits uint64) bool { return n.mask&bits != 0 }

// pending returns an event that has been reached, and has an operation of this kind left to tell.
func (n *name) pending(bit uint64, dir bool) *token {
	for _, t := range n.tokens[n.settled:n.reached] {
		if t.pending&bit != 0 && t.isDir() == dir {
			return t
		}
	}
	return nil
}

// soleCause returns an event with a bit if all so far on the name that have it are one thread's,
// and none has a rival bit. Each file that came, or went, then did so by that thread and
// in that way. The move of a directory would leave the path in doubt.
func (s *story) soleCause(n *name, bit, rivals uint64) (cause *token) {
	for _, t := range n.tokens[:n.reached] {
		switch {
		case t.has(rivals), t.index < s.lastDirMove && t.hides:
			return nil
		case !t.has(bit):
		case cause == nil:
			cause = t
		case cause.Thread != t.Thread:
			return nil
		}
	}
	return cause
}

func (s *story) put(n *name, f *file) {
	n.known, n.holder, n.doubted = true, f, s.now < n.hiddenUntil
}

// give tells that a file gets a name. Without a cause the step is uncertain.
func (s *story) give(n *name, fid format.FID, dir bool, cause *token) {
	if t := n.pending(created, dir); t != nil && (cause == nil || t.Thread == cause.Thread) {
		t.pending &^= created
	}
	s.put(n, &file{fid: fid, dir: dir, fresh: true})
	s.tell(Create, cause, n.holder, n)
}

// take tells that a name's holder loses it.
func (s *story) take(n *name, cause *token) {
	f := n.holder
	if t := n.pending(deleted, f.dir); t != nil && cause != nil && t.Thread == cause.Thread {
		t.pending &^= deleted
	}
	s.emptyDir(f)
	s.put(n, nil)
	s.tell(Delete, cause, f, n)
}

// vacate frees a name whose holder is known to have lost it.
func (s *story) vacate(n *name) {
	f := n.holder
	if f == nil {
		return
	}
	cause := s.soleCause(n, deleted, movedFrom|movedTo)
	if cause != nil && !f.fid.IsZero() && (f.fresh || !n.stale) {
		s.take(n, cause)
		return
	}
	s.takeFromAny(n, n.pending(deleted, f.dir))
}

// takeFromAny frees a name by a deletion that may have been another file's. If that is
// nil, the step is uncertain.
func (s *story) takeFromAny(n *name, deletion *token) {
	cause := s.placed(deletion)
	if cause != nil {
		s.emptyDir(n.holder)
		n.holder = &file{dir: n.holder.dir}
	}
	s.take(n, cause)
}

// found follows the news that a file has a name, and has got it during the batch.
func (s *story) found(n *name, fid format.FID, dir bool) {
	f := n.holder
	if f != nil && f.fid == fid {
		return
	}
	unidentified := f != nil && f.fid.IsZero() && f.dir == dir
	if unidentified && (!n.doubted || (f.fresh && s.soleCause(n, created, movedTo) != nil)) {
		f.fid = fid
		return
	}
	s.vacate(n)
	s.give(n, fid, dir, s.soleCause(n, created, movedTo))
}

// holder returns the file that is about to lose a name. The FID may be zero. If the steps
// so far have another there or none, it adds some.
func (s *story) holder(n *name, fid format.FID, dir bool) *file {
	if t := n.pending(created, dir); t != nil && n.known && n.holder == nil {
		s.give(n, format.FID{}, dir, s.placed(t))
		n.doubted = true
	}
	f := n.holder
	switch sameKind := f != nil && f.dir == dir; {
	case sameKind && !fid.IsZero() && f.fid == fid, sameKind && fid.IsZero() && !n.doubted:
	case sameKind && f.fid.IsZero() && !n.doubted:
		f.fid = fid
	case !n.known && !n.doubted, (sameKind || !n.known) && fid.IsZero(), sameKind && f.fid.IsZero() && f.fresh:
		n.known, n.holder = true, &file{fid: fid, dir: dir} // No step has said otherwise.
	default:
		s.vacate(n)
		s.give(n, fid, dir, nil)
	}
	return n.holder
}

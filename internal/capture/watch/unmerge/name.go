package unmerge

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
	"github.com/llfeed/llfeed/internal/tree"
)

// name is a name in a directory: its events, and how the steps so far have left it.
type name struct {
	link   tree.Link
	seen   Lookup
	events []*event
	mask   fanotify.Mask // of all of them

	known          bool  // false until an event has shown whether a file has it
	holder         *file // nil if it is free
	doubted        bool
	doubtedAtStart bool // it was doubted as the batch began
	hiddenUntil    int  // the index up to which hidden operations may change it

	reached int // how many of its events the explainer has come to
	settled int // how many of those can give no further step
	renames int // the renames from or to it that have had no step yet
}

// file is the holder of one name. Two hard links are two of these.
type file struct {
	fid     format.FID // zero until it is known; then its earlier steps get it too
	dir     bool
	foreign bool // it is a btrfs subvolume
	fresh   bool // a step of this batch has created it under the name that it has
}

// id returns what a step says of the file.
func (f *file) id() format.FID {
	if f.fid.IsZero() {
		return Unknown
	}
	return f.fid
}

// newName starts a name where the earlier batches have left it.
func newName(link tree.Link, was Name, seen Lookup) *name {
	n := &name{link: link, seen: seen, known: was.Known, doubted: was.Doubted, doubtedAtStart: was.Doubted}
	if was.FID.IsZero() {
		return n
	}
	n.holder = &file{dir: was.Dir, foreign: was.Foreign}
	if was.FID != Unknown {
		n.holder.fid = was.FID
	}
	return n
}

// summary returns what the next batch needs to know of the name.
func (n *name) summary() Name {
	summary := Name{Link: n.link, Known: n.known, Doubted: n.doubted}
	if f := n.holder; f != nil {
		summary.FID = f.id()
		summary.Dir = f.dir
		summary.Foreign = f.foreign
	}
	return summary
}

// has reports whether any event on the name has one of these bits.
func (n *name) has(bits fanotify.Mask) bool { return n.mask.Has(bits) }

// hasIn is has for the events of one burst.
func (n *name) hasIn(b *burst, bits fanotify.Mask) bool {
	return slices.ContainsFunc(n.events, func(e *event) bool { return e.burst == b && e.has(bits) })
}

// lastReached returns the latest of the name's events that the explainer has come to.
func (n *name) lastReached() *event { return n.events[n.reached-1] }

// pending returns an event that has been reached, and has an operation of this kind without a step.
func (n *name) pending(bit fanotify.Mask, dir bool) *event {
	for _, e := range n.events[n.settled:n.reached] {
		if e.pending.Has(bit) && e.isDir() == dir {
			return e
		}
	}
	return nil
}

// markHiding sets event.hides for all events on the name.
func (n *name) markHiding() {
	for rest := n.events; len(rest) > 0; {
		var mask fanotify.Mask
		count := 0
		for count < len(rest) && rest[count].Window == rest[0].Window {
			mask |= rest[count].Mask
			count++
		}
		for _, e := range rest[:count] {
			e.hides = mask.Has(givesName) && mask.Has(takesName)
		}
		rest = rest[count:]
	}
	// An exchange reports that a name is left after it has been given again, perhaps a window later.
	for i, e := range n.events[1:] {
		before := n.events[i]
		both := before.Mask | e.Mask
		if before.burst == e.burst && both.Has(movedFrom) && both.Has(movedTo) {
			before.hides = true
			e.hides = true
		}
	}
}

// doubtAfter doubts the event's name for the rest of the window, if the event can hide anything.
func doubtAfter(e *event) {
	if e.mayHide() {
		e.name.doubted = true
		e.name.hiddenUntil = e.windowEnd
	}
}

package reconcile

import (
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
)

// verifier finds out what the kernel's events leave open, before they are replayed: which
// renames are halves of an exchange, and which names the doubted files end with.
type verifier struct {
	inspector *inspector
	timeline  *timeline
	locator   *locator
}

// verify returns the doubted files, each with its final names.
func (v *verifier) verify() []*file {
	v.awaitRenames()
	v.pairExchanges()
	doubted := v.findDoubted()
	v.findFinalNames(doubted)
	return doubted
}

// awaitRenames reads on until the renames that may still be queueing events are complete.
// Those are the ones that no later change to their directory follows.
func (v *verifier) awaitRenames() {
	busy := map[format.FID]struct{}{}
	for _, e := range v.timeline.due() {
		if e.has(fanotify.Rename) && !v.locator.staysOutside(e.from, e.onto) {
			busy[e.Target.Parent] = struct{}{}
		} else if e.has(NameEvents) {
			delete(busy, e.Link.Parent)
		}
	}
	v.awaitAndReadOn(busy)
}

func (v *verifier) awaitAndReadOn(dirs map[format.FID]struct{}) {
	for dir := range dirs {
		v.inspector.awaitChanges(dir)
	}
	if len(dirs) > 0 {
		v.timeline.readOn()
	}
}

// pairExchanges finds the renames that are followed at once by that of another file in the
// opposite direction. The second joins the round even if it is in the look-ahead.
func (v *verifier) pairExchanges() {
	secondHalves := map[*Event]bool{}
	for _, e := range v.timeline.due() {
		if !e.has(fanotify.Rename) || e.Notes.Done || secondHalves[e] {
			continue
		}
		next := e.onto.eventAfter(e)
		isOpposite := next != nil && next.from == e.onto && next.onto == e.from
		if isOpposite && next.file != e.file && e.from.eventAfter(e) == next {
			e.partner = next
			next.due = true
			secondHalves[next] = true
		}
	}
}

// findDoubted picks the files whose events may not tell which names they end with.
func (v *verifier) findDoubted() []*file {
	files := v.filesWithNameEvents()
	for _, f := range files {
		f.doubted = mayHideChange(f)
		for _, e := range f.events {
			if f.doubted && e.due && e.has(fanotify.Rename) {
				e.onto.contested = true
			}
		}
	}
	var doubted []*file
	for _, f := range files {
		// A rename that was merged away may have replaced a file whose own events hide nothing.
		if !f.doubted && !slices.ContainsFunc(f.events, givesContestedName) {
			continue
		}
		f.visited = namesInRound(f)
		f.doubted = f.dir || !v.locator.staysOutside(f.visited...)
		if f.doubted {
			doubted = append(doubted, f)
		}
	}
	return doubted
}

// filesWithNameEvents lists the files whose names the round changes, and notes what the
// events on those files themselves say.
func (v *verifier) filesWithNameEvents() []*file {
	var files []*file
	for _, e := range v.timeline.due() {
		for _, half := range [...]*Event{e, e.partner} {
			if half != nil && half.file != nil && !half.file.listed {
				half.file.listed = true
				files = append(files, half.file)
			}
		}
		if f := v.timeline.files[e.FID]; f != nil && e.isNameless() {
			f.relinked = f.relinked || (!f.dir && e.has(fanotify.Attrib))
			f.ends = f.ends || e.has(fanotify.DeleteSelf)
		}
	}
	return files
}

func givesContestedName(e *Event) bool { return e.due && e.onto != nil && e.onto.contested }

// mayHideChange reports whether merging can have moved or hidden a change to a file's
// names. To repeat a rename or a deletion it must first come back to the name, and to
// repeat a creation it must be linked.
func mayHideChange(f *file) bool {
	for _, e := range f.events {
		if !e.due {
			continue
		}
		mayRepeatLink := e.has(fanotify.Create) && f.relinked
		comesBack := e.onto != nil && e.onto.leftBy == f
		if e.isMergedDelete() || mayRepeatLink || comesBack {
			return true
		}
		if e.from != nil {
			e.from.leftBy = f
		}
	}
	return false
}

// namesInRound returns the names that the round's events give to a file or take from it.
func namesInRound(f *file) []*name {
	var names []*name
	listed := map[*name]bool{}
	for _, e := range f.events {
		for _, n := range [...]*name{e.from, e.onto} {
			if e.due && n != nil && !listed[n] {
				listed[n] = true
				names = append(names, n)
			}
		}
	}
	return names
}

// findFinalNames finds the names that the doubted files have as the round ends.
func (v *verifier) findFinalNames(doubted []*file) {
	type look struct {
		file  *file
		name  *name
		holds bool
	}
	var looks []look
	dirs := map[format.FID]struct{}{}
	for _, f := range doubted {
		if f.ends {
			continue
		}
		for _, n := range f.visited {
			looks = append(looks, look{file: f, name: n, holds: v.inspector.hasName(f, n.link)})
			dirs[n.link.Parent] = struct{}{}
		}
	}
	v.awaitAndReadOn(dirs)
	for _, l := range looks {
		if heldAtEnd(l.file, l.name, l.holds) {
			l.file.final = append(l.file.final, l.name)
		}
	}
}

// heldAtEnd reports whether a file had a name as the round ended, given whether it had it
// at a later look. Whatever happened in between is in the look-ahead.
func heldAtEnd(f *file, n *name, heldAtLook bool) bool {
	for _, e := range n.events {
		if e.due {
			continue
		}
		if e.file == f {
			return e.onto != n
		}
		if e.Notes.Replaced == f.fid && e.onto == n {
			return true
		}
	}
	return heldAtLook
}

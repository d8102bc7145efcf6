package watch

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// findDoubts picks the files whose events may not tell which names they end with.
func (r *round) findDoubts() {
	var named []*file
	for _, e := range r.events[:r.end] {
		for _, half := range [...]*event{e, e.partner} {
			if half != nil && half.file != nil && !half.file.listed {
				half.file.listed, named = true, append(named, half.file)
			}
		}
		if f := r.files[e.fid]; f != nil && e.link.Name == "" {
			f.counted = f.counted || (!f.dir && e.has(unix.FAN_ATTRIB))
			f.dead = f.dead || e.has(unix.FAN_DELETE_SELF)
		}
	}
	for _, f := range named {
		f.doubtful = f.isTangled()
		for _, e := range f.events {
			if f.doubtful && e.due && e.has(unix.FAN_RENAME) {
				e.onto.contested = true
			}
		}
	}
	for _, f := range named {
		// A rename that was merged away may have replaced a file that is not tangled.
		exposed := slices.ContainsFunc(f.events, func(e *event) bool { return e.due && e.onto != nil && e.onto.contested })
		if !f.doubtful && !exposed {
			continue
		}
		f.visited = f.slots()
		if f.doubtful = f.dir || !r.staysOutside(f.visited...); f.doubtful {
			r.doubtful = append(r.doubtful, f)
		}
	}
}

// isTangled reports whether merging can have moved or hidden a change to the file's
// names. To repeat a rename or a deletion it must first come back to the name, and to
// repeat a creation it must be linked.
func (f *file) isTangled() bool {
	for _, e := range f.events {
		switch {
		case !e.due:
		case e.has(unix.FAN_DELETE) && !e.only(unix.FAN_DELETE), e.has(unix.FAN_CREATE) && f.counted:
			return true
		case e.onto != nil && e.onto.leftBy == f:
			return true
		case e.from != nil:
			e.from.leftBy = f
		}
	}
	return false
}

// slots returns the names that the round's events give or take from the file.
func (f *file) slots() (slots []*slot) {
	seen := map[*slot]bool{nil: true}
	for _, e := range f.events {
		for _, s := range [...]*slot{e.from, e.onto} {
			if e.due && !seen[s] {
				seen[s], slots = true, append(slots, s)
			}
		}
	}
	return slots
}

// verify finds the names that the doubtful files have as the round ends.
func (r *round) verify() {
	type look struct {
		file  *file
		slot  *slot
		holds bool
	}
	var looks []look
	dirs := map[format.FID]struct{}{}
	for _, f := range r.doubtful {
		if f.dead {
			continue
		}
		for _, s := range f.visited {
			var found format.FID
			r.check(r.Around.With(s.link.Parent, func(dir int) (err error) {
				found, err = r.Around.FIDAt(dir, s.link.Name)
				return err
			}))
			looks, dirs[s.link.Parent] = append(looks, look{f, s, found == f.fid}), struct{}{}
		}
	}
	if looks == nil {
		return
	}
	for dir := range dirs {
		r.awaitDir(dir)
	}
	r.lookFurther()
	for _, l := range looks {
		if l.slot.wasHeldBy(l.file, l.holds) {
			l.file.final = append(l.file.final, l.slot)
		}
	}
}

// wasHeldBy reports whether a file had the name as the round ended, given whether it
// had it at a later look. Whatever happened in between is in the look ahead.
func (s *slot) wasHeldBy(f *file, later bool) bool {
	for _, e := range s.events {
		switch {
		case e.due:
		case e.file == f:
			return e.onto != s
		case e.victim == f.fid && e.onto == s:
			return true
		}
	}
	return later
}

package watch

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// maxCounted bounds the memory of link counts. One matters only until the event that follows it.
const maxCounted = 4096

// apply replays an event on the ledger. Its merged parts go in their usual order.
func (r *round) apply(e *event) {
	switch {
	case e.inferred != nil:
		r.applyInferred(e)
	case e.has(unix.FAN_RENAME):
		r.rename(e)
	case e.link.Name == "":
		r.applyNameless(e)
	default:
		if e.has(unix.FAN_CREATE) {
			r.create(e)
		}
		r.reportUse(e, e.link)
		if e.has(unix.FAN_DELETE) {
			r.remove(e)
		}
		e.done = true
	}
	if f := r.files[e.fid]; f != nil && len(f.doomed) > 0 && f.next() == nil && r.isDeletedBy(f, e) {
		r.carryOutDoom(f)
	}
}

// isDeletedBy reports whether a deletion that was merged into an earlier event can
// have happened by this one.
func (r *round) isDeletedBy(f *file, e *event) bool {
	if f.dir { // Anything else about it may precede events below it.
		return e.only(unix.FAN_DELETE_SELF)
	}
	_, counted := r.counted[f.fid]
	return e.has(unix.FAN_DELETE_SELF) || (counted && f.doomed[len(f.doomed)-1] != e)
}

func (r *round) carryOutDoom(f *file) {
	for _, e := range slices.Clone(f.doomed) {
		if e.from.holder == f {
			r.unlink(e.from, e, 0)
		}
	}
}

func (r *round) rename(e *event) {
	if e.done { // It went with the first half of its exchange, perhaps in the round before.
		if !e.onto.known {
			r.hold(e.file, e.onto)
		}
		return
	}
	if r.bring(e.file, e.from); e.partner != nil {
		r.bring(e.partner.file, e.onto)
		e.partner.done = true
	}
	switch e.done = true; {
	case e.from.holder != e.file, e.partner != nil && e.onto.holder != e.partner.file:
		r.fail(errTangled)
	case e.partner != nil:
		r.exchange(e.from, e.onto, e, 0)
	default:
		r.move(e.from, e.onto, e)
	}
}

func (r *round) create(e *event) {
	f, s := e.file, e.onto
	if e.created { // An event inside this new directory came first.
		if !s.known {
			r.hold(f, s)
		}
		return
	}
	e.created = true
	if !s.known && e.has(unix.FAN_DELETE) && r.isOld(f) && slices.Contains(f.final, s) {
		// The name was removed and given again, and perhaps given before that too.
		r.hold(f, s)
		r.unlink(s, e, format.FlagUncertain)
		e.mask &^= unix.FAN_DELETE
	} else if s.holder == f {
		r.unlink(s, nil, 0)
	}
	r.vacate(s)
	r.link(f, s, e)
}

// isOld reports whether a file is known to have existed before it gets a name.
func (r *round) isOld(f *file) bool {
	_, counted := r.counted[f.fid]
	return counted || len(f.names) > 0
}

func (r *round) remove(e *event) {
	f, s := e.file, e.from
	if !e.only(unix.FAN_DELETE) {
		if f.doomed = append(f.doomed, e); !s.known {
			r.hold(f, s)
		}
		return
	}
	if r.bring(f, s); s.holder == f {
		r.unlink(s, e, 0)
	}
}

// applyNameless handles an event on a directory itself, a change of a link count,
// or the use of a file that was opened by its handle.
func (r *round) applyNameless(e *event) {
	if e.isDir() {
		r.reportDirChange(e)
		return
	}
	if e.has(unix.FAN_ATTRIB) {
		if len(r.counted) >= maxCounted {
			clear(r.counted)
		}
		r.counted[e.fid] = struct{}{}
	}
	if e.has(useEvents | unix.FAN_MODIFY) {
		if link, found := r.search(e.fid); found {
			r.reportUse(e, link)
		}
	}
}

// reconcile gives each doubtful file the names that it has, and no others.
func (r *round) reconcile() {
	if r.err != nil {
		return
	}
	for _, f := range r.doubtful {
		if !f.dir {
			r.carryOutDoom(f)
		}
	}
	for _, f := range r.doubtful {
		for _, s := range f.final {
			r.bring(f, s)
		}
	}
	for _, f := range r.doubtful {
		for s := f.spare(); s != nil && r.err == nil; s = f.spare() {
			r.unlink(s, nil, 0)
		}
	}
	for _, f := range r.doubtful {
		if slices.ContainsFunc(f.final, func(s *slot) bool { return s.holder != f }) {
			r.fail(errTangled)
		}
	}
}

package reconcile

import (
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
	"github.com/llfeed/llfeed/internal/tree"
)

// use is an event on a file's content or attributes, and the name that it came through.
type use struct {
	event *Event
	link  tree.Link
}

// useKinds lists what a merged event can hold, in the order of a file's usual life.
var useKinds = [...]struct {
	bit   fanotify.Mask
	typ   format.Type
	flags format.Flags
}{
	{bit: fanotify.Open, typ: format.TypeOpen},
	{bit: fanotify.Access, typ: format.TypeRead},
	{bit: fanotify.Modify, typ: format.TypeWrite},
	{bit: fanotify.Attrib, typ: format.TypeAttrib},
	{bit: fanotify.CloseNoWrite, typ: format.TypeClose},
	{bit: fanotify.CloseWrite, typ: format.TypeClose, flags: format.FlagFinished},
}

// useReporter decides which entries the uses of files get, and under which paths.
type useReporter struct {
	log       Log
	failure   *failure
	inspector *inspector
	timeline  *timeline
	locator   *locator
	reporter  *reporter
	inferred  bool // the events on names come from package unmerge

	repeats int // how many uses repeatBelow has reported again
}

// report reports what an event says was done to a file's content and attributes, if anything.
func (r *useReporter) report(e *Event, link tree.Link) {
	if !e.isDir() && e.has(OpenFileEvents|fanotify.Modify|fanotify.Attrib) {
		r.reportHere(use{event: e, link: link}, 0)
	}
}

// repeatBelow must follow the move of a directory. That changes nothing by which the kernel
// merges, so any use of a file below it may have happened, or happened again, only now.
func (r *useReporter) repeatBelow(dir *file) {
	for _, u := range dir.uses {
		if n := r.timeline.names[u.link]; n != nil && n.isKnownToLack(r.timeline.fileOf(u.event)) {
			continue
		}
		r.repeats++
		if r.repeats > MaxQueued {
			r.failure.set(errNoPath)
			return
		}
		r.reportHere(u, format.FlagUncertain)
	}
}

// keepForRepeats files a use with each directory above it that may yet move in this round.
func (r *useReporter) keepForRepeats(u use) {
	for _, fid := range r.locator.locate(u.link).Above {
		if dir := r.timeline.files[fid]; dir != nil && !slices.Contains(u.event.usedUnder, dir) {
			dir.uses = append(dir.uses, u)
			u.event.usedUnder = append(u.event.usedUnder, dir)
		}
	}
}

// reportHere reports a use at the place that its name has now.
func (r *useReporter) reportHere(u use, flags format.Flags) {
	e := u.event
	if r.timeline.dirsMove {
		r.keepForRepeats(u)
	}
	if !r.locator.locateDir(u.link.Parent).isInside() { // That spares making a path for most events.
		return
	}
	at := r.locator.locate(u.link)
	if !at.isInside() {
		return
	}
	f := r.timeline.fileOf(e)
	bits := reportableBits(e, r.inspector.stat(f))
	if !e.has(NameEvents) && r.isUnlinked(f, u.link) {
		flags |= format.FlagUnlinked
	}
	for _, kind := range useKinds {
		if bits.Has(kind.bit) && r.log.Wants(kind.typ.Mask()) {
			r.reporter.reportUse(kind.typ, f, at, e, flags|kind.flags)
		}
	}
}

// reportableBits returns what is to be reported of an event. The file's state is nil if it is gone.
func reportableBits(e *Event, state *tree.File) fanotify.Mask {
	bits := e.Mask
	if e.isNameless() { // Its FAN_ATTRIB is a change of the link count.
		bits &^= fanotify.Attrib
	}
	if state == nil || state.Mode&unix.S_IFMT == unix.S_IFREG {
		return bits
	}
	if state.Mode&unix.S_IFMT == unix.S_IFLNK && e.has(fanotify.Modify) { // Its mtime was set.
		return fanotify.Attrib
	}
	return bits & fanotify.Attrib // What passes through a device or a FIFO is not the file system's.
}

// isUnlinked reports whether a file that was used under a name had lost it by then.
func (r *useReporter) isUnlinked(f *file, link tree.Link) bool {
	if isTmpfileName(link.Name, f) {
		return true
	}
	if !r.inspector.isDeleted(f) {
		return false
	}
	if r.timeline.names[link] == nil { // Its deletion may have come since the round's end.
		r.timeline.readOn()
	}
	n := r.timeline.names[link]
	if n == nil {
		return true
	}
	if r.inferred { // The steps may lag behind the name.
		return n.leftBy == f
	}
	return n.isKnownToLack(f)
}

// isTmpfileName reports whether a name is the one that the kernel gives a file made with O_TMPFILE.
func isTmpfileName(name string, f *file) bool {
	return name[0] == '#' && name[1:] == strconv.FormatUint(f.fid.Seq, 10)
}

package reconcile

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/kernel/fanotify"
)

// reporter makes the entries for changes to the view. It leaves out those that are outside
// the tree, or that no consumer wants.
type reporter struct {
	log       Log
	filesets  Filesets
	failure   *failure
	writer    *writer
	inspector *inspector
	timeline  *timeline
	locator   *locator
	known     *knowledge
}

// newEntry starts the entry that is to be recorded next. Without a cause it is uncertain.
func (r *reporter) newEntry(t format.Type, f *file, at location, cause *Event) *changelog.Event {
	entry := r.writer.next()
	*entry = changelog.Event{Entry: format.Entry{Type: t, Caller: cause.Caller(), FID: f.reportedFID()}}
	entry.SetPlace(at.Place)
	if cause == nil || cause.isUncertain() || r.timeline.isGuessed(at) {
		entry.Flags = format.FlagUncertain
	}
	if f.dir {
		entry.Mode = unix.S_IFDIR
	}
	state := r.inspector.stat(f)
	if state == nil {
		return entry
	}
	state.Describe(&entry.Entry)
	if !f.dir && state.Nlink > 1 && r.log.Selective() { // A fileset may hold it by another name.
		if at.isInside() && len(at.Above) > 0 {
			r.inspector.tree.Hint(f.fid, at.Link())
		}
		entry.Aliases = r.inspector.knownPlaces(f)
	}
	return entry
}

// reportLink reports that a file gets a name, before the view has it.
func (r *reporter) reportLink(f *file, n *name, cause *Event) {
	delete(r.known.found, f.fid)
	at := r.locator.locateChange(n)
	if !at.isInside() || !r.log.Wants(format.MaskCreate|format.MaskLink) {
		return
	}
	entry := r.newEntry(format.TypeCreate, f, at, cause)
	existed := r.known.relinked.existedBefore(f)
	if entry.Mode&unix.S_IFMT == unix.S_IFLNK && !existed {
		entry.Type = format.TypeLink
		entry.Target = r.inspector.readlink(f)
	} else if existed || cause == nil {
		entry.Type = format.TypeLink
		entry.Target = r.olderPath(f, at.Path)
	}
	r.writer.add(entry)
}

// olderPath returns another path of a file that is linked to path, if one is known.
func (r *reporter) olderPath(f *file, path string) string {
	if len(f.names) > 0 {
		if at := r.locator.locate(f.names[0].link); at.isInside() {
			return at.Path
		}
	}
	for _, place := range r.inspector.knownPlaces(f) {
		if place.Path != path {
			return place.Path
		}
	}
	return ""
}

// reportUnlink reports that a file loses a name.
func (r *reporter) reportUnlink(f *file, n *name, cause *Event, flags format.Flags) {
	r.known.members.drop(n.link)
	at := r.locator.locateChange(n)
	if !at.isInside() || !r.log.Wants(format.MaskDelete) {
		return
	}
	entry := r.newEntry(format.TypeUnlink, f, at, cause)
	entry.Flags |= flags
	if r.isLastLink(f, n, cause) {
		entry.Flags |= format.FlagLastLink
	}
	r.writer.add(entry)
}

// isLastLink reports whether a file that loses a name has none after that.
func (r *reporter) isLastLink(f *file, n *name, cause *Event) bool {
	if f.dir {
		return true
	}
	hasOtherName := slices.ContainsFunc(f.names, func(other *name) bool { return other != n })
	if f.isUnidentified() || hasOtherName {
		return false
	}
	hasLaterEvent := slices.ContainsFunc(f.events, func(e *Event) bool { return !e.Notes.Done && e != cause })
	return !hasLaterEvent && r.inspector.isDeleted(f)
}

// reportDirChange reports new attributes of a directory. Setting only the mtime comes as FAN_MODIFY.
func (r *reporter) reportDirChange(e *Event) {
	if !e.has(fanotify.Attrib|fanotify.Modify) || e.Notes.OfReplaced || !r.log.Wants(format.MaskAttrib) {
		return
	}
	if at := r.locator.locateDir(e.FID); at.isInside() && !r.known.dirs.isRemoved(e.FID) {
		r.writer.add(r.newEntry(format.TypeAttrib, r.timeline.fileOf(e), at, e))
	}
}

// reportUse records one operation on a file's content or attributes.
func (r *reporter) reportUse(t format.Type, f *file, at location, cause *Event, flags format.Flags) {
	entry := r.newEntry(t, f, at, cause)
	entry.Flags |= flags
	r.writer.add(entry)
}

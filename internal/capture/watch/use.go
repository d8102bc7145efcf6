package watch

import (
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// use is an event on a file's content or attributes, and the name that it came through.
type use struct {
	event *event
	link  tree.Link
}

// uses lists what a merged event can hold, in the order of a file's usual life.
var uses = [...]struct {
	bit   uint64
	typ   format.Type
	flags format.Flags
}{
	{unix.FAN_OPEN, format.TypeOpen, 0},
	{unix.FAN_ACCESS, format.TypeRead, 0},
	{unix.FAN_MODIFY, format.TypeWrite, 0},
	{unix.FAN_ATTRIB, format.TypeAttrib, 0},
	{unix.FAN_CLOSE_NOWRITE, format.TypeClose, 0},
	{unix.FAN_CLOSE_WRITE, format.TypeClose, format.FlagFinished},
}

// reportUse reports what an event says was done to a file's content and attributes.
func (r *round) reportUse(e *event, link tree.Link) {
	if !e.isDir() && e.has(useEvents|unix.FAN_MODIFY|unix.FAN_ATTRIB) {
		r.placeUse(use{e, link}, 0)
	}
}

// repeatUses follows the move of a directory. That changes nothing by which the kernel
// merges, so any use of a file below it may have happened, or happened again, only now.
func (r *round) repeatUses(dir *file) {
	for _, u := range dir.used {
		if s := r.slots[u.link]; s != nil && s.known && s.holder != r.fileOf(u.event) {
			continue
		}
		if r.repeats++; r.repeats > maxQueued {
			r.fail(errUnplaced)
			return
		}
		r.placeUse(u, format.FlagUncertain)
	}
}

// noteUse files a use with each directory above it that may yet move in this round.
func (r *round) noteUse(u use) {
	for _, fid := range r.spotOf(u.link).Above {
		if dir := r.files[fid]; dir != nil && !slices.Contains(u.event.under, dir) {
			dir.used, u.event.under = append(dir.used, u), append(u.event.under, dir)
		}
	}
}

// placeUse records a use at the place that its name has now.
func (r *round) placeUse(u use, flags format.Flags) {
	e, link := u.event, u.link
	if !r.still {
		r.noteUse(u)
	}
	if r.spotOfDir(link.Parent).zone != inside {
		return
	}
	at, f, bits := r.spotOf(link), r.fileOf(e), e.mask
	if at.zone != inside {
		return
	}
	if e.link.Name == "" { // That is a change of the link count.
		bits &^= unix.FAN_ATTRIB
	}
	if state := r.stat(f); state != nil && state.Mode&unix.S_IFMT != unix.S_IFREG {
		// What passes through a device or a FIFO is not the file system's.
		if bits &= unix.FAN_ATTRIB; state.Mode&unix.S_IFMT == unix.S_IFLNK && e.has(unix.FAN_MODIFY) {
			bits = unix.FAN_ATTRIB
		}
	}
	if !e.has(nameEvents) && r.isUnlinked(f, link) {
		flags |= format.FlagUnlinked
	}
	for _, part := range uses {
		if bits&part.bit != 0 && r.Log.Wants(part.typ.Mask()) {
			ev := r.newEntry(part.typ, f, at, e)
			ev.Flags |= flags | part.flags
			r.record(ev)
		}
	}
}

// isUnlinked reports whether a file that was used under a name had lost it by then.
func (r *round) isUnlinked(f *file, link tree.Link) bool {
	if link.Name[0] == '#' && link.Name[1:] == strconv.FormatUint(f.fid.Seq, 10) { // The kernel's name for an O_TMPFILE.
		return true
	}
	if !r.isNameless(f) {
		return false
	}
	if r.slots[link] == nil {
		r.lookFurther()
	}
	s := r.slots[link]
	if r.group.detail.halves { // The steps may lag behind the name.
		return s == nil || s.leftBy == f
	}
	return s == nil || (s.known && s.holder != f)
}

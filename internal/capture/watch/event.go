package watch

// The kernel writes an event as a header and then records, in native byte order:
//
//	header  u32 length, u8 version, u8, u16 header length, u64 mask, s32 fd, s32 pid
//	record  u8 type, u8, u16 length, and then either s32 pidfd, or
//	        u64 fsid, u32 handle length, s32 handle type, the handle, perhaps a name and NUL

import (
	"bytes"
	"encoding/binary"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/tree"
)

// maxEventSize is ample for two names, three handles and a pidfd.
const maxEventSize = 2 << 10

var native = binary.NativeEndian

// event is one or several merged operations of one process on one file.
type event struct {
	mask    uint64
	fid     format.FID
	link    tree.Link    // the name, or a rename's source; zero if the event names none
	target  tree.Link    // a rename's destination
	pid     int32        // a thread's id, if the group has halves
	process *process.Ref // nil if it had ended
	window  uint64       // how often the kernel's queue had been empty before

	// inferred is set if the event is not the kernel's, but was worked out from halves.
	inferred *inference

	// What follows is found out in rounds.
	file       *file
	from, onto *slot      // the names that the file left and got
	partner    *event     // the second half of an exchange
	under      []*file    // the directories that have it among their uses
	victim     format.FID // the file that a rename replaced
	unnamed    bool       // its FAN_ATTRIB is that of such a victim
	due        bool       // it belongs to this round, and not to the look ahead
	done       bool
	created    bool // its FAN_CREATE is recorded
}

func (e *event) has(bits uint64) bool { return e.mask&bits != 0 }

func (e *event) isDir() bool { return e.has(unix.FAN_ONDIR) }

// only reports whether nothing else was merged with this kind of event.
func (e *event) only(bit uint64) bool { return e.mask&^unix.FAN_ONDIR == bit }

// decoded is an event as it was read.
type decoded struct {
	event
	pidfd   int
	foreign bool // it concerns another btrfs subvolume
}

// decode takes the first event from b.
func decode(t *tree.Tree, b []byte) (d decoded, rest []byte) {
	size := native.Uint32(b)
	d.mask, d.pid, d.pidfd = native.Uint64(b[8:]), int32(native.Uint32(b[20:])), -1
	for records := b[native.Uint16(b[6:]):size]; len(records) > 0; {
		record := records[:native.Uint16(records[2:])]
		switch records = records[len(record):]; record[0] {
		case unix.FAN_EVENT_INFO_TYPE_PIDFD:
			d.pidfd = int(int32(native.Uint32(record[4:])))
		case unix.FAN_EVENT_INFO_TYPE_FID:
			d.fid = d.decodeLink(t, record).Parent
		case unix.FAN_EVENT_INFO_TYPE_DFID_NAME, unix.FAN_EVENT_INFO_TYPE_OLD_DFID_NAME:
			d.link = d.decodeLink(t, record)
		case unix.FAN_EVENT_INFO_TYPE_NEW_DFID_NAME:
			d.target = d.decodeLink(t, record)
		}
	}
	if d.link.Name == "." { // That is how an event on a directory itself comes.
		d.fid, d.link = d.link.Parent, tree.Link{}
	}
	return d, b[size:]
}

func (d *decoded) decodeLink(t *tree.Tree, record []byte) tree.Link {
	end := 20 + native.Uint32(record[12:])
	fid, err := t.FIDOfHandle(int32(native.Uint32(record[16:])), record[20:end])
	d.foreign = d.foreign || err != nil
	name, _, _ := bytes.Cut(record[end:], []byte{0})
	return tree.Link{Parent: fid, Name: string(name)}
}

// matters reports whether the event can have a bearing on any entry. With halves, the
// opening of a directory shows that it had not yet been removed.
func (d *decoded) matters(own, halves bool) bool {
	switch {
	case d.foreign:
		return false
	case own: // A file's end is credited to whoever held it last, as we do to look at it.
		d.mask &= unix.FAN_DELETE_SELF | unix.FAN_ONDIR
		return d.has(unix.FAN_DELETE_SELF)
	}
	return !d.isUseOfDir() || (halves && d.has(unix.FAN_OPEN))
}

func (e *event) isUseOfDir() bool { return e.isDir() && e.mask&^(useEvents|unix.FAN_ONDIR) == 0 }

func without[T comparable](list []T, item T) []T {
	return slices.DeleteFunc(list, func(other T) bool { return other == item })
}

package fanotify

import (
	"strings"

	"golang.org/x/sys/unix"
)

// Mask is a set of kinds of event. An event has several if the kernel has merged operations.
type Mask uint64

// These are the bits of a Mask, as fanotify_mark(2) describes them.
const (
	Create       Mask = unix.FAN_CREATE
	Delete       Mask = unix.FAN_DELETE
	Rename       Mask = unix.FAN_RENAME
	MovedFrom    Mask = unix.FAN_MOVED_FROM
	MovedTo      Mask = unix.FAN_MOVED_TO
	Open         Mask = unix.FAN_OPEN
	Access       Mask = unix.FAN_ACCESS
	Modify       Mask = unix.FAN_MODIFY
	Attrib       Mask = unix.FAN_ATTRIB
	CloseNoWrite Mask = unix.FAN_CLOSE_NOWRITE
	CloseWrite   Mask = unix.FAN_CLOSE_WRITE
	MoveSelf     Mask = unix.FAN_MOVE_SELF
	DeleteSelf   Mask = unix.FAN_DELETE_SELF
	// Overflow stands in for the events that a full queue has dropped.
	Overflow Mask = unix.FAN_Q_OVERFLOW
	// OnDir is no kind of event. It says that the file concerned is a directory.
	OnDir Mask = unix.FAN_ONDIR

	// Close is either kind of closing.
	Close = CloseNoWrite | CloseWrite
)

// Has reports whether the mask has any of these bits.
func (m Mask) Has(bits Mask) bool { return m&bits != 0 }

// IsOnly reports whether the mask has these bits and, but for OnDir, no others.
func (m Mask) IsOnly(bits Mask) bool { return m&^OnDir == bits }

var bitNames = []struct {
	bit  Mask
	name string
}{
	{Create, "create"}, {Delete, "delete"}, {Rename, "rename"}, {MovedFrom, "moved_from"}, {MovedTo, "moved_to"},
	{Open, "open"}, {Access, "access"}, {Modify, "modify"}, {Attrib, "attrib"},
	{CloseNoWrite, "close_nowrite"}, {CloseWrite, "close_write"}, {MoveSelf, "move_self"}, {DeleteSelf, "delete_self"},
	{Overflow, "overflow"}, {OnDir, "ondir"},
}

// String lists the bits that have a constant here, as in "create|ondir".
func (m Mask) String() string {
	var names []string
	for _, named := range bitNames {
		if m.Has(named.bit) {
			names = append(names, named.name)
		}
	}
	return strings.Join(names, "|")
}

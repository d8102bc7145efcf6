package fanotify

// The kernel writes an event as a header and then any number of records, all in native
// byte order. Each starts with its length, so that a reader can skip what it does not know.
//
//	header   0 u32 length of the whole event      record   0 u8  type
//	         4 u8  version, u8 unused                      1 u8  unused
//	         6 u16 length of the header                    2 u16 length of the record
//	         8 u64 mask                           a pidfd  4 s32 descriptor
//	        16 s32 descriptor, unused here        a file   4 u64 id of the file system
//	        20 s32 pid                                    12 u32 length of the handle
//	                                                      16 s32 type of the handle
//	                                                      20 the handle, then perhaps a name and NUL

import (
	"bytes"
	"encoding/binary"
	"errors"

	"golang.org/x/sys/unix"
)

const (
	headerSize       = 24
	recordHeaderSize = 4
	pidfdRecordSize  = 8
	handleOffset     = 20
)

var native = binary.NativeEndian

// ErrMalformed says that a length in an event does not fit the bytes that were read.
var ErrMalformed = errors.New("malformed fanotify event")

// Handle is a file handle, as name_to_handle_at(2) gives it.
type Handle struct {
	Type  int32
	Bytes []byte
}

// IsSet reports whether the event had this handle.
func (h Handle) IsSet() bool { return h.Bytes != nil }

// Link is a name in a directory.
type Link struct {
	Dir  Handle
	Name []byte
}

// Event is one decoded event. Its handles and names point into the bytes that were decoded.
type Event struct {
	Mask Mask
	// PID is a thread's id if the group has ReportThread. It is 0 for a process outside the
	// reader's pid namespace.
	PID int32
	// Pidfd is a new descriptor that the reader must close. It is negative if the group lacks
	// ReportPidfd, or the process had ended when the event was read.
	Pidfd int
	// File is the file concerned. An event on a name has it only with ReportTarget.
	File Handle
	// Link is the name concerned, or a rename's source. An event on a file itself has none.
	Link Link
	// Target is a rename's destination.
	Target Link
}

// Decode takes the first event from bytes that Group.Read has returned.
func Decode(b []byte) (e Event, rest []byte, err error) {
	e.Pidfd = unix.FAN_NOPIDFD
	if len(b) < headerSize {
		return e, nil, ErrMalformed
	}
	size := uint64(native.Uint32(b))
	recordsAt := uint64(native.Uint16(b[6:]))
	if recordsAt < headerSize || recordsAt > size || size > uint64(len(b)) {
		return e, nil, ErrMalformed
	}
	e.Mask = Mask(native.Uint64(b[8:]))
	e.PID = int32(native.Uint32(b[20:]))
	for records := b[recordsAt:size]; len(records) > 0; {
		records, err = e.decodeRecord(records)
		if err != nil {
			return e, nil, err
		}
	}
	if string(e.Link.Name) == "." { // That is how the kernel gives an event on a directory itself.
		e.File = e.Link.Dir
		e.Link = Link{}
	}
	return e, b[size:], nil
}

// decodeRecord adds the first record of b to the event.
func (e *Event) decodeRecord(b []byte) (rest []byte, err error) {
	if len(b) < recordHeaderSize {
		return nil, ErrMalformed
	}
	size := int(native.Uint16(b[2:]))
	if size < recordHeaderSize || size > len(b) {
		return nil, ErrMalformed
	}
	switch record := b[:size]; record[0] {
	case unix.FAN_EVENT_INFO_TYPE_PIDFD:
		if size < pidfdRecordSize {
			return nil, ErrMalformed
		}
		e.Pidfd = int(int32(native.Uint32(record[4:])))
	case unix.FAN_EVENT_INFO_TYPE_FID:
		e.File, _, err = decodeHandle(record)
	case unix.FAN_EVENT_INFO_TYPE_DFID_NAME, unix.FAN_EVENT_INFO_TYPE_OLD_DFID_NAME:
		e.Link.Dir, e.Link.Name, err = decodeHandle(record)
	case unix.FAN_EVENT_INFO_TYPE_NEW_DFID_NAME:
		e.Target.Dir, e.Target.Name, err = decodeHandle(record)
	}
	return b[size:], err
}

// decodeHandle returns a record's handle, and the name that follows it, if any.
func decodeHandle(record []byte) (Handle, []byte, error) {
	if len(record) < handleOffset {
		return Handle{}, nil, ErrMalformed
	}
	end := handleOffset + uint64(native.Uint32(record[12:]))
	if end > uint64(len(record)) {
		return Handle{}, nil, ErrMalformed
	}
	name, _, _ := bytes.Cut(record[end:], []byte{0})
	return Handle{Type: int32(native.Uint32(record[16:])), Bytes: record[handleOffset:end]}, name, nil
}

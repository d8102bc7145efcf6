package format

import "syscall"

// NoID stands for a user or group that is not known.
const NoID = ^uint32(0)

// Caller is the process behind an event.
type Caller struct {
	UID, GID uint32 // file-system ids, or NoID
	Cap      uint32 // the low half of its effective capabilities
	PID      uint32 // the process, not the thread; 0 if unknown
	Comm     string // empty if unknown
}

// UnknownCaller returns the Caller of an event that no known process caused.
func UnknownCaller() Caller { return Caller{UID: NoID, GID: NoID} }

// AppendItems appends the caller's fields to b as tagged items. It is the one encoding of a
// caller, for entries, undo records and the messages between volumes.
//
// Each of those has fixed places for the ids and for a few more fields. fixed has the latter,
// and they get no item. A field that is zero gets none either.
func (c *Caller) AppendItems(b []byte, fixed Caller) []byte {
	if c.PID != fixed.PID {
		b = appendNumber(b, tagPID, c.PID)
	}
	if c.Comm != fixed.Comm {
		b = appendString(b, tagComm, c.Comm, maxText)
	}
	if c.Cap != fixed.Cap {
		b = appendNumber(b, tagCap, c.Cap)
	}
	return b
}

// DecodeItems sets the fields that AppendItems has appended. It passes over items that it does not know.
func (c *Caller) DecodeItems(b []byte) error {
	for len(b) > 0 {
		it, rest, ok := cutItem(b)
		if !ok {
			return Errorf(syscall.EBADMSG, "bad caller: item %d has length %d", it.tag, it.size)
		}
		c.decodeItem(it)
		b = rest
	}
	return nil
}

func (c *Caller) decodeItem(it item) {
	switch it.tag {
	case tagPID:
		c.PID = le.Uint32(it.data)
	case tagComm:
		c.Comm = it.text()
	case tagCap:
		c.Cap = le.Uint32(it.data)
	}
}

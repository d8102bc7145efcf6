// Package handover is what a server passes to the program that takes over from it at
// lfs restart. handover.proto has the format.
//
// The writer is one release and the reader any later one, so fields are only ever added. A descriptor
// outlives the exec only if it is in the state's Descriptors, and the descriptor 0 stands for none.
package handover

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
)

// Version is that of the State that this program writes.
const Version = 1

// Descriptors collects those that a State mentions, which must outlive the exec.
type Descriptors []int32

// Passed returns the list of a state's descriptors, to add to.
func (x *State) Passed() *Descriptors { return (*Descriptors)(&x.Descriptors) }

// Add notes a descriptor, and returns it for its field.
func (d *Descriptors) Add(fd int) int32 {
	*d = append(*d, int32(fd))
	return int32(fd)
}

// Connection converts a suspended FUSE connection to its message.
func (d *Descriptors) Connection(c fusedev.Connection) *Connection {
	return &Connection{
		DeviceFd:    d.Add(c.Fd),
		InitRequest: c.InitRequest,
		Negotiated:  c.Negotiated,
		Unanswered:  c.Unanswered,
	}
}

// Value converts the message back.
func (x *Connection) Value() fusedev.Connection {
	return fusedev.Connection{
		Fd:          int(x.GetDeviceFd()),
		InitRequest: x.GetInitRequest(),
		Negotiated:  x.GetNegotiated(),
		Unanswered:  x.GetUnanswered(),
	}
}

// NewCaller converts a caller to its message.
func NewCaller(c format.Caller) *Caller {
	return &Caller{Uid: c.UID, Gid: c.GID, Capabilities: c.Cap, Pid: c.PID, Comm: []byte(c.Comm)}
}

// Value converts the message back.
func (x *Caller) Value() format.Caller {
	return format.Caller{
		UID: x.GetUid(), GID: x.GetGid(), Cap: x.GetCapabilities(), PID: x.GetPid(), Comm: string(x.GetComm()),
	}
}

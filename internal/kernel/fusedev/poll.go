package fusedev

import (
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// PollHandle names an open file to WakePoll.
type PollHandle uint64

// PollIn is a POLL request, struct fuse_poll_in.
type PollIn struct {
	fuse.InHeader
	Fh     uint64
	Handle PollHandle
	Flags  uint32
	Events uint32
}

// WantsWake reports whether someone waits on the file, and so needs WakePoll
// when its state changes.
func (in *PollIn) WantsWake() bool {
	const scheduleNotify = 1
	return in.Flags&scheduleNotify != 0
}

// A Poller is a file system whose files are not always ready. For any other,
// the kernel stops asking after the first POLL.
type Poller interface {
	// Poll returns the unix.POLL* bits that hold now, without blocking.
	Poll(in *PollIn) (events uint32, status fuse.Status)
}

type pollReply struct {
	header fuse.OutHeader
	events uint32
	_      uint32
}

func (w *worker) poll(request []byte) []byte {
	in := (*PollIn)(unsafe.Pointer(&request[0]))
	if w.poller == nil {
		return w.errorReply(&in.InHeader, unix.ENOSYS)
	}
	events, status := w.poller.Poll(in)
	if !status.Ok() {
		return w.errorReply(&in.InHeader, unix.Errno(status))
	}
	reply := pollReply{events: events}
	reply.header = fuse.OutHeader{Length: uint32(unsafe.Sizeof(reply)), Unique: in.Unique}
	return w.out[:copy(w.out, bytesOf(&reply))]
}

// WakePoll makes those who wait on a file poll it again.
func (d *Device) WakePoll(handle PollHandle) error {
	return d.notify(fuse.NOTIFY_POLL, bytesOf(&handle))
}

package feedfs

import (
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/llfeed/llfeed/internal/kernel/fusedev"
)

// readable is POLLIN and POLLRDNORM.
const readable = 0x1 | 0x40

func (fs *fileSystem) Poll(in *fusedev.PollIn) (uint32, fuse.Status) {
	r := fs.reader(in.Fh)
	r.mu.Lock()
	defer r.mu.Unlock()
	if in.WantsWake() && r.rearm == nil {
		fs.startWaking(r, in.Handle)
	}
	select {
	case <-r.session.Ready():
		return readable, fuse.OK
	default:
		r.arm()
		return 0, fuse.OK
	}
}

// arm asks for one wake-up when the feed is next readable. Each read does so
// too, because edge-triggered epoll does not poll again until it is woken.
func (r *reader) arm() {
	select {
	case r.rearm <- struct{}{}:
	default:
	}
}

func (fs *fileSystem) startWaking(r *reader, handle fusedev.PollHandle) {
	r.rearm = make(chan struct{}, 1)
	r.pollHandle = handle
	go fs.wakePollers(r, handle)
}

// wakePollers runs from the first poll until the file is closed.
func (fs *fileSystem) wakePollers(r *reader, handle fusedev.PollHandle) {
	var ready <-chan struct{} // nil unless armed
	for {
		select {
		case <-r.closed:
			return
		case <-r.rearm:
			r.mu.Lock()
			if r.session != nil {
				ready = r.session.Ready()
			}
			r.mu.Unlock()
		case <-ready:
			ready = nil
			// This fails only at the end, when the kernel wakes everyone.
			_ = fs.dev.WakePoll(handle)
		}
	}
}

package fusedev

import (
	"fmt"
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// After maxMisses spins in a row that caught nothing, only one wait in
// retrySpin starts with a spin. Requests are far apart then, or their sender
// needs the very core that spins.
const (
	maxMisses = 4
	retrySpin = 8
)

// reader is the state that goes with the turn.
type reader struct {
	spin   time.Duration
	misses uint
	cores  cores
	held   [][]byte // requests that a barrier took off the kernel's queue
}

func (r *reader) setSpin(spin time.Duration) {
	if runtime.NumCPU() > 1 {
		r.spin = spin
	}
}

// next returns the next request, or nil once the connection is over. queued
// says that it was waiting already.
func (w *worker) next() (request []byte, queued bool) {
	d, r := w.dev, &w.dev.reader
	for queued = true; !d.isDeaf(); queued = false {
		if d.barriers.waiting.Load() {
			w.passBarriers()
		}
		if len(r.held) > 0 {
			n := copy(w.in, r.held[0])
			r.held[0], r.held = nil, r.held[1:]
			return w.in[:n], queued
		}
		if request = w.read(); request != nil {
			return request, queued
		}
		if queued {
			if request = w.spin(); request != nil {
				return request, false
			}
		}
		d.sleep()
	}
	return nil, false
}

// read returns nil if no request is waiting.
func (w *worker) read() []byte {
	for {
		// The call does not block, so the scheduler need not hear of it.
		n, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(w.dev.fd), uintptr(unsafe.Pointer(&w.in[0])), uintptr(len(w.in)))
		switch errno {
		case 0:
			return w.in[:n]
		case unix.EINTR, unix.ENOENT: // ENOENT: the request was withdrawn
			continue
		case unix.EAGAIN:
		case unix.ENODEV:
			w.dev.lose(Unmounted, nil)
		case unix.ECONNABORTED:
			w.dev.lose(Aborted, nil)
		default:
			w.dev.lose(Failed, fmt.Errorf("read a FUSE request: %w", errno))
		}
		return nil
	}
}

func (w *worker) spin() []byte {
	r := &w.dev.reader
	start := clock()
	if r.spin == 0 || r.cores.crowded(start) {
		return nil
	}
	var request []byte
	for worthIt := r.misses < maxMisses || r.misses%retrySpin == 0; worthIt && request == nil && clock()-start < r.spin; {
		request = w.read()
	}
	if r.misses++; request != nil {
		r.misses = 0
	}
	return request
}

// sleep waits for a request or the bell.
func (d *Device) sleep() {
	fds := [2]unix.PollFd{{Fd: int32(d.fd), Events: unix.POLLIN}, {Fd: int32(d.bell), Events: unix.POLLIN}}
	if _, err := unix.Poll(fds[:], -1); err == nil && fds[1].Revents != 0 {
		var count [8]byte
		_, _ = unix.Read(d.bell, count[:])
	}
}

// ring ends the reader's present or next sleep.
func (d *Device) ring() {
	one := uint64(1)
	_, _ = unix.Write(d.bell, bytesOf(&one))
}

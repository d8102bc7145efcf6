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
	load   cpuLoad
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
	d := w.dev
	r := &d.reader
	for queued = true; !d.isReadingOver(); queued = false {
		if d.barriers.waiting.Load() {
			w.passBarriers()
		}
		if len(r.held) > 0 {
			n := copy(w.in, r.held[0])
			r.held[0] = nil
			r.held = r.held[1:]
			return w.in[:n], queued
		}
		if request := w.read(); request != nil {
			return request, queued
		}
		if queued {
			if request := w.spin(); request != nil {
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
		n, _, errno := unix.RawSyscall(unix.SYS_READ,
			uintptr(w.dev.fd), uintptr(unsafe.Pointer(&w.in[0])), uintptr(len(w.in)))
		switch errno {
		case 0:
			return w.in[:n]
		case unix.EINTR, unix.ENOENT: // ENOENT: the request was withdrawn
			continue
		case unix.EAGAIN:
			return nil
		case unix.ENODEV:
			w.dev.endUnreadable(Unmounted, nil)
		case unix.ECONNABORTED:
			w.dev.endUnreadable(Aborted, nil)
		default:
			w.dev.endUnreadable(Failed, fmt.Errorf("read a FUSE request: %w", errno))
		}
		return nil
	}
}

// spin asks for a request again and again for a short while, if that is likely to pay.
func (w *worker) spin() []byte {
	r := &w.dev.reader
	start := clock()
	if r.spin == 0 || r.load.isHigh(start) {
		return nil
	}
	var request []byte
	worthIt := r.misses < maxMisses || r.misses%retrySpin == 0
	for worthIt && request == nil && clock()-start < r.spin {
		request = w.read()
	}
	r.misses++
	if request != nil {
		r.misses = 0
	}
	return request
}

// sleep waits for a request, or for a call of wakeReader.
func (d *Device) sleep() {
	fds := [2]unix.PollFd{{Fd: int32(d.fd), Events: unix.POLLIN}, {Fd: int32(d.wakeFD), Events: unix.POLLIN}}
	if _, err := unix.Poll(fds[:], -1); err == nil && fds[1].Revents != 0 {
		var count [8]byte
		_, _ = unix.Read(d.wakeFD, count[:])
	}
}

// wakeReader ends the reader's present or next sleep.
func (d *Device) wakeReader() {
	one := uint64(1)
	_, _ = unix.Write(d.wakeFD, bytesOf(&one))
}

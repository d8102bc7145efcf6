package fusedev

// A connection can pass to another program. The kernel does not care who answers a
// request, as long as the answer comes through the same open /dev/fuse. So all that the
// successor needs beside the descriptor is what was agreed at INIT, and the requests that
// were read and not answered.

import (
	"bytes"
	"slices"
	"sync"

	"golang.org/x/sys/unix"
)

// Connection is a suspended Device.
type Connection struct {
	Fd          int
	InitRequest []byte
	Negotiated  uint64
	Unanswered  [][]byte
}

// admission says what becomes of a new request. It only ever moves down this list.
type admission int32

const (
	admitAll  admission = iota
	holdSyncs           // syncs are kept for the successor
	holdAll             // all requests are
	refuseAll           // they get an error
)

func (a admission) admits(opcode uint32) bool {
	return a == admitAll || (a == holdSyncs && !isSync(opcode))
}

func isSync(opcode uint32) bool { return opcode == opFsync || opcode == opFsyncDir }

func (d *Device) admitting() admission { return admission(d.admission.Load()) }

// restrict moves the admission down to a, unless it is there or further already.
func (d *Device) restrict(a admission) {
	for {
		now := d.admission.Load()
		if now >= int32(a) || d.admission.CompareAndSwap(now, int32(a)) {
			return
		}
	}
}

// unanswered are the requests that are kept for the successor.
type unanswered struct {
	mu       sync.Mutex // guards requests
	requests [][]byte
}

func (u *unanswered) keep(request []byte) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.requests = append(u.requests, bytes.Clone(request))
}

// Suspend stops the serving without ending the connection, whose users wait until a
// successor takes it up. It returns once no handler runs, and gives ENOTCONN if the
// connection is over.
//
// Handlers that wait are cancelled, through their channel and by a call of cancelWaits. A
// request whose handler then gives EINTR is run again by the successor. No notification that
// takes a lock in the kernel may be under way, as the lock's holder may be kept waiting.
func (d *Device) Suspend(cancelWaits func()) (Connection, error) {
	// A sync can take seconds, and others need not wait for that.
	d.restrict(holdSyncs)
	for _, w := range d.pool.snapshot() {
		if w.syncing.Load() {
			w.awaitIdle()
		}
	}
	d.restrict(holdAll)
	suspended := false
	d.endOnce.Do(func() { suspended = true })
	if !suspended {
		return Connection{}, unix.ENOTCONN
	}
	cancelWaits()
	d.stopWorkers()

	requests := slices.Concat(d.unanswered.requests, d.reader.held)
	// An INTERRUPT has an effect only once its request is being handled.
	slices.SortStableFunc(requests, func(a, b []byte) int { return replayOrder(a) - replayOrder(b) })
	return Connection{Fd: d.fd, InitRequest: d.initRequest, Negotiated: d.negotiated, Unanswered: requests}, nil
}

func replayOrder(request []byte) int {
	if headerOf(request).Opcode == opInterrupt {
		return 1
	}
	return 0
}

// Inherit takes up a connection that another program has suspended. Nothing is read or
// answered before Serve.
func Inherit(c Connection) (*Device, error) {
	d, err := newDevice(c.Fd)
	if err != nil {
		return nil, err
	}
	d.initRequest = c.InitRequest
	d.negotiated = c.Negotiated
	d.reader.held = slices.Clone(c.Unanswered)
	return d, nil
}

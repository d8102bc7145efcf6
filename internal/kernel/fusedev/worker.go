package fusedev

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// slowHandler is the time beyond which a handler is worth overlapping with the
// next one. Waking a thread takes a good part of it.
const slowHandler = 150 * time.Microsecond

// A worker is a goroutine with its buffers and its view of the file system. It is not
// locked to a thread: each time that such a goroutine is preempted or waits for a lock,
// two more threads must be woken, which is ruinous on a busy machine.
type worker struct {
	dev      *Device
	fs       fuse.RawFileSystem
	protocol *fuse.ProtocolServer
	poller   Poller // nil if the file system is none
	offer    chan uint64

	in, out []byte
	vectors [2][1][]byte // HandleRequest's arguments, kept off the heap

	busy        sync.Mutex    // held while a request that can be cancelled is handled
	current     atomic.Uint64 // that request's id
	interrupted atomic.Uint64 // the id of the last one that was cancelled
	signalled   atomic.Uint64 // the id of the last one whose sender got a signal
	syncing     atomic.Bool   // the current request is a sync
}

// work is the life of a worker that was started for an offer of the turn.
func (d *Device) work(offer uint64) {
	// Mapped memory costs nothing until a large transfer touches it, and goes
	// with the worker. Each half has a page for headers, then aligned data.
	page := unix.Getpagesize()
	half := page + MaxTransfer
	memory, err := unix.Mmap(-1, 0, 2*half, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		d.endUnreadable(Failed, fmt.Errorf("map a FUSE worker's buffers: %w", err))
		return
	}
	defer func() { _ = unix.Munmap(memory) }()

	w := &worker{
		dev:   d,
		offer: make(chan uint64, 1),
		in:    memory[page-writeHeaderSize : half],
		out:   memory[half+page-outHeaderSize:],
	}
	w.fs = d.newFS()
	w.poller, _ = w.fs.(Poller)
	w.protocol, _ = d.newProtocol(workarounds{RawFileSystem: w.fs})
	d.pool.join(w)
	defer d.pool.leave(w)

	for {
		if d.turn.take(offer) {
			w.serve()
		}
		next, offered := d.pool.awaitOffer(w)
		if !offered {
			return
		}
		offer = next
	}
}

// serve handles requests until another worker has the turn or the connection is
// over. It is called with the turn.
func (w *worker) serve() {
	d := w.dev
	slow := true // The last handler was slow, or this worker would not have been called.
	for {
		request, queued := w.next()
		if request == nil {
			return
		}
		header := headerOf(request)
		switch {
		case header.Opcode == opRelease:
			w.handle(request)
			continue
		case header.Opcode == opInterrupt:
			d.interrupt(request)
			continue
		case !w.accept(header):
			w.holdOrRefuse(request)
			continue
		}

		state := d.turn.giveUp()
		if (slow && queued) || isSync(header.Opcode) {
			d.offerTurn(state)
		}
		start := clock()
		reply := w.dispatch(request)
		slow = clock()-start > slowHandler
		w.current.Store(0)
		if w.stoppedForSuspend(header, reply) {
			d.unanswered.keep(request)
		} else {
			w.send(reply)
		}
		w.busy.Unlock()

		if !d.turn.take(d.turn.state.Load()) {
			return
		}
	}
}

// accept makes the worker busy with a request, unless the connection is ending or being
// suspended. It looks last, so that stopWorkers either sees the request or is seen here.
func (w *worker) accept(request *fuse.InHeader) bool {
	w.busy.Lock()
	w.current.Store(request.Unique)
	w.syncing.Store(isSync(request.Opcode))
	if !w.dev.admitting().admits(request.Opcode) {
		w.current.Store(0)
		w.busy.Unlock()
		return false
	}
	return true
}

// stoppedForSuspend reports whether a handler has only stopped waiting because of a suspension.
func (w *worker) stoppedForSuspend(request *fuse.InHeader, reply []byte) bool {
	if !isInterrupted(reply) || w.dev.admitting() != holdAll {
		return false
	}
	return w.signalled.Load() != request.Unique
}

func isInterrupted(reply []byte) bool {
	return len(reply) > 0 && outHeaderOf(reply).Status == -int32(unix.EINTR)
}

func (w *worker) handle(request []byte) { w.send(w.dispatch(request)) }

// dispatch calls the file system and returns the reply, which is empty if the
// request takes none.
func (w *worker) dispatch(request []byte) []byte {
	header := headerOf(request)
	if header.Opcode == opPoll {
		return w.poll(request)
	}
	if w.dev.ignoresCancel {
		if reply, done := w.shortcut(request); done {
			return reply
		}
	}
	hideRoot(header)
	w.vectors[0][0] = request
	w.vectors[1][0] = w.out
	n, status := w.protocol.HandleRequest(w.vectors[0][:], w.vectors[1][:])
	if !status.Ok() {
		return w.errorReply(header, unix.Errno(status))
	}
	if isInterrupted(w.out[:n]) && w.dev.admitting() == refuseAll {
		// No signal was sent, and trying again is no use.
		return w.errorReply(header, unix.ESHUTDOWN)
	}
	return w.out[:n]
}

// holdOrRefuse deals with a request that came after Stop or Suspend.
func (w *worker) holdOrRefuse(request []byte) {
	if w.dev.admitting() != refuseAll {
		w.dev.unanswered.keep(request)
		return
	}
	switch header := headerOf(request); header.Opcode {
	case opForget, opBatchForget: // These take no reply.
	case opReleaseDir:
		w.handle(request)
	default:
		w.send(w.errorReply(header, unix.ENOTCONN))
	}
}

func (w *worker) errorReply(request *fuse.InHeader, errno unix.Errno) []byte {
	*outHeaderOf(w.out) = fuse.OutHeader{Length: uint32(outHeaderSize), Status: -int32(errno), Unique: request.Unique}
	return w.out[:outHeaderSize]
}

func (w *worker) send(reply []byte) {
	if len(reply) == 0 {
		return
	}
	// ENOENT means that nobody waits for this reply any more.
	if _, err := unix.Write(w.dev.fd, reply); err != nil && !errors.Is(err, unix.ENOENT) {
		w.dev.log.Error("the kernel refused a FUSE reply", "length", len(reply), "error", err)
	}
}

var clockStart = time.Now()

// clock reads only the monotonic clock, at half the cost of time.Now.
func clock() time.Duration { return time.Since(clockStart) }

package fusedev

import (
	"bytes"
	"sync"
	"sync/atomic"
)

// barriers are the calls of Barrier that the reader has yet to notice.
type barriers struct {
	waiting atomic.Bool
	mu      sync.Mutex    // guards passed
	passed  chan struct{} // closed when the reader has emptied the queue; nil if nobody waits
}

// Barrier returns once every RELEASE that the kernel had queued before the
// call has been handled, or the connection is over. A handler other than
// Release may call it.
func (d *Device) Barrier() {
	if !d.serving.Load() {
		return
	}
	b := &d.barriers
	b.mu.Lock()
	if b.passed == nil {
		b.passed = make(chan struct{})
		b.waiting.Store(true)
	}
	passed := b.passed
	b.mu.Unlock()

	if d.fdUsers.enter() {
		d.wakeReader()
		d.fdUsers.leave()
	}
	d.Blocking()
	select {
	case <-passed:
	case <-d.readingOver:
	}
}

// passBarriers empties the kernel's queue, handling RELEASEs and holding the
// rest for later. Unanswered, programs cannot refill the queue, so this ends
// however busy the mount is.
func (w *worker) passBarriers() {
	b := &w.dev.barriers
	r := &w.dev.reader
	b.mu.Lock()
	passed := b.passed
	b.passed = nil
	b.waiting.Store(false)
	b.mu.Unlock()

	for request := w.read(); request != nil; request = w.read() {
		if headerOf(request).Opcode == opRelease {
			w.handle(request)
		} else {
			r.held = append(r.held, bytes.Clone(request))
		}
	}
	close(passed)
}

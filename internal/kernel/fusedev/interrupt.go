package fusedev

import (
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// interrupt cancels the request that an INTERRUPT names. If no worker has it,
// it has been answered. The INTERRUPT itself needs no reply.
func (d *Device) interrupt(request []byte) {
	unique := (*fuse.InterruptIn)(unsafe.Pointer(&request[0])).Unique
	for _, w := range d.pool.snapshot() {
		if w.current.Load() == unique {
			w.signalled.Store(unique)
			w.cancel(unique)
		}
	}
	if d.admitting() == holdAll { // Its request may be among those for the successor.
		d.unanswered.keep(request)
	}
}

// cancel closes the cancel channel of a request, if the worker still has it.
func (w *worker) cancel(unique uint64) {
	if unique == 0 || w.dev.ignoresCancel || w.interrupted.Swap(unique) == unique {
		return
	}
	// go-fuse owns the channel, and closes it only for an INTERRUPT.
	request := fuse.InterruptIn{InHeader: fuse.InHeader{Opcode: opInterrupt}, Unique: unique}
	var reply fuse.OutHeader
	for w.current.Load() == unique {
		if n, _ := w.protocol.HandleRequest([][]byte{bytesOf(&request)}, [][]byte{bytesOf(&reply)}); n == 0 {
			return
		}
		// It answered EAGAIN: the worker has yet to hand the request over, or
		// is about to reply.
		time.Sleep(20 * time.Microsecond)
	}
}

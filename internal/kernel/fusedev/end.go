package fusedev

import (
	"sync"

	"golang.org/x/sys/unix"
)

// End says why a connection is over.
type End string

// The ends of a connection.
const (
	Stopped   End = "stopped"   // by Stop
	Unmounted End = "unmounted" // the last mount and the last open file are gone, or umount -f was tried
	Aborted   End = "aborted"   // through /sys/fs/fuse/connections; the mount is still there, dead
	Failed    End = "failed"    // by the error that Wait returns
)

// Stop begins to end the connection, and Wait tells when that is done. Queued
// RELEASEs are handled, running handlers are cancelled, and new requests get
// ENOTCONN. If the file system is still mounted it stays so, dead.
func (d *Device) Stop() { d.finish(Stopped, nil) }

// Done is closed when the connection is over and every handler has returned.
func (d *Device) Done() <-chan struct{} { return d.done }

// Wait waits for Done and says what ended the connection.
func (d *Device) Wait() (End, error) {
	<-d.done
	return d.end, d.err
}

// endUnreadable ends a connection that can no longer be read.
func (d *Device) endUnreadable(end End, err error) {
	d.finish(end, err)
	d.stopReading()
}

func (d *Device) finish(end End, err error) {
	d.endOnce.Do(func() {
		d.end = end
		d.err = err
		d.restrict(refuseAll)
		go d.shutDown()
	})
}

func (d *Device) shutDown() {
	d.Barrier()
	d.stopWorkers()
	_ = unix.Close(d.fd)
	close(d.done)
}

// stopWorkers ends the workers. It keeps a reader going until handlers and notifications
// are through: they may be waiting for a barrier, or for a lock in the kernel that the
// sender of a request holds.
func (d *Device) stopWorkers() {
	workers := d.pool.snapshot()
	for _, w := range workers {
		w.cancel(w.current.Load())
	}
	for _, w := range workers {
		w.awaitIdle()
	}
	d.fdUsers.close()

	d.stopReading()
	d.wakeReader()
	d.pool.close()
	d.pipes.close()
	_ = unix.Close(d.wakeFD)
}

// fdUsers are the calls that use the descriptors without being the reader.
type fdUsers struct {
	mu     sync.Mutex // guards closed, so that no call enters once close waits
	closed bool
	active sync.WaitGroup
}

// enter fails once the descriptors are about to be closed.
func (u *fdUsers) enter() bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	if !u.closed {
		u.active.Add(1)
	}
	return !u.closed
}

func (u *fdUsers) leave() { u.active.Done() }

func (u *fdUsers) close() {
	u.mu.Lock()
	u.closed = true
	u.mu.Unlock()
	u.active.Wait()
}

func (w *worker) awaitIdle() {
	w.busy.Lock()
	defer w.busy.Unlock()
}

func (d *Device) stopReading() { d.readingOnce.Do(func() { close(d.readingOver) }) }

func (d *Device) isReadingOver() bool {
	select {
	case <-d.readingOver:
		return true
	default:
		return false
	}
}

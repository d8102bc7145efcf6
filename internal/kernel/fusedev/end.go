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

// lose ends a connection that can no longer be read.
func (d *Device) lose(end End, err error) {
	d.finish(end, err)
	d.stopReading()
}

func (d *Device) finish(end End, err error) {
	d.endOnce.Do(func() {
		d.end, d.err = end, err
		d.narrow(refuseAll)
		go d.shutDown()
	})
}

func (d *Device) shutDown() {
	d.Barrier()
	d.dismissAll()
	_ = unix.Close(d.fd)
	close(d.done)
}

// dismissAll ends the workers. It keeps a reader going until handlers and notifications
// are through: they may be waiting for a barrier, or for a lock in the kernel that the
// sender of a request holds.
func (d *Device) dismissAll() {
	workers := d.crew.snapshot()
	for _, w := range workers {
		w.cancel(w.current.Load())
	}
	for _, w := range workers {
		w.awaitIdle()
	}
	d.guests.dismiss()

	d.stopReading()
	d.ring()
	d.crew.dismiss()
	d.pipes.close()
	_ = unix.Close(d.bell)
}

// guests are the calls that use the descriptors without being the reader.
type guests struct {
	mu        sync.Mutex
	dismissed bool
	present   sync.WaitGroup
}

// enter fails once the descriptors are about to be closed.
func (g *guests) enter() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.dismissed {
		g.present.Add(1)
	}
	return !g.dismissed
}

func (g *guests) leave() { g.present.Done() }

func (g *guests) dismiss() {
	g.mu.Lock()
	g.dismissed = true
	g.mu.Unlock()
	g.present.Wait()
}

func (w *worker) awaitIdle() {
	w.busy.Lock()
	defer w.busy.Unlock()
}

func (d *Device) stopReading() { d.deafOnce.Do(func() { close(d.deaf) }) }

func (d *Device) isDeaf() bool {
	select {
	case <-d.deaf:
		return true
	default:
		return false
	}
}

package replicas

import (
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/llfeed/llfeed/test/harness"
)

// wire carries a replica's connections to its master, and can be cut.
type wire struct {
	listener net.Listener
	// down counts the bytes from the master, and up those to it.
	down, up atomic.Int64

	mu      sync.Mutex
	resumed *sync.Cond
	target  string
	isCut   bool
	// allowance is how many more bytes may come from the master; negative is any number.
	allowance int64
	conns     map[net.Conn]bool
}

func newWire(t testing.TB, target string) *wire {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	harness.Check(t, err)
	w := &wire{listener: listener, target: target, allowance: -1, conns: map[net.Conn]bool{}}
	w.resumed = sync.NewCond(&w.mu)
	t.Cleanup(func() {
		listener.Close()
		w.cut()
	})
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go w.carry(near)
		}
	}()
	return w
}

func (w *wire) address() string { return w.listener.Addr().String() }

func (w *wire) with(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
	w.resumed.Broadcast()
}

func (w *wire) carry(near net.Conn) {
	defer near.Close()
	var far net.Conn
	w.with(func() {
		if !w.isCut && w.target != "" {
			if far, _ = net.Dial("tcp", w.target); far != nil {
				w.conns[near], w.conns[far] = true, true
			}
		}
	})
	if far == nil {
		return
	}
	defer far.Close()
	go func() {
		_, _ = io.Copy(writerFunc(func(b []byte) (int, error) { w.up.Add(int64(len(b))); return far.Write(b) }), near)
		far.Close()
	}()
	_, _ = io.Copy(writerFunc(func(b []byte) (int, error) {
		w.with(func() {
			for w.allowance == 0 && w.conns[near] {
				w.resumed.Wait()
			}
			if w.allowance > 0 {
				w.allowance = max(w.allowance-int64(len(b)), 0)
			}
		})
		w.down.Add(int64(len(b)))
		return near.Write(b)
	}), far)
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(b []byte) (int, error) { return f(b) }

// cut closes the connections, and refuses more until reconnect.
func (w *wire) cut() {
	w.with(func() {
		for conn := range w.conns {
			conn.Close()
		}
		clear(w.conns)
		w.isCut = true
	})
}

func (w *wire) reconnect() { w.with(func() { w.isCut, w.allowance = false, -1 }) }

// stallAfter lets about so many more bytes through from the master, and then none until reconnect.
func (w *wire) stallAfter(bytes int64) { w.with(func() { w.allowance = bytes }) }

func (w *wire) severed() (is bool) {
	w.with(func() { is = w.isCut })
	return is
}

func (w *wire) stalled() (is bool) {
	w.with(func() { is = w.allowance == 0 })
	return is
}

// carried returns how many bytes pass, either way, during some work.
func (w *wire) carried(work func()) int64 {
	before := w.down.Load() + w.up.Load()
	work()
	return w.down.Load() + w.up.Load() - before
}

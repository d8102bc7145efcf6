package fusedev

import (
	"slices"
	"sync"
)

const (
	// maxWorkers keeps clear of the 10,000 threads at which Go ends a process.
	maxWorkers = 4096
	// maxIdle is how many idle workers stay for the next burst.
	maxIdle = 8
)

// pool is the set of workers. It grows while handlers block, and shrinks to maxIdle.
type pool struct {
	mu        sync.Mutex // guards all but running
	workers   []*worker
	idle      []*worker
	count     int    // workers, including those still starting
	nextOffer uint64 // lower states of the turn have been offered already
	closed    bool
	running   sync.WaitGroup
}

// offerTurn offers the turn, seen free in state, to an idle or a new worker.
func (d *Device) offerTurn(state uint64) {
	p := &d.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed || state < p.nextOffer {
		return
	}
	last := len(p.idle) - 1
	switch {
	case last >= 0:
		p.idle[last].offer <- state
		p.idle = p.idle[:last]
	case p.count < maxWorkers:
		p.count++
		p.running.Go(func() { d.work(state) })
	default:
		return
	}
	p.nextOffer = state + 1
}

func (p *pool) join(w *worker) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.workers = append(p.workers, w)
}

func (p *pool) leave(w *worker) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.workers = slices.DeleteFunc(p.workers, func(other *worker) bool { return other == w })
	p.count--
}

func (p *pool) snapshot() []*worker {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.workers)
}

// awaitOffer waits for an offer of the turn. It returns false if the worker should end.
func (p *pool) awaitOffer(w *worker) (state uint64, ok bool) {
	p.mu.Lock()
	if p.closed || len(p.idle) >= maxIdle {
		p.mu.Unlock()
		return 0, false
	}
	p.idle = append(p.idle, w)
	p.mu.Unlock()
	state, ok = <-w.offer
	return state, ok
}

// close ends the idle workers and waits for all others.
func (p *pool) close() {
	p.mu.Lock()
	p.closed = true
	for _, w := range p.idle {
		close(w.offer)
	}
	p.idle = nil
	p.mu.Unlock()
	p.running.Wait()
}

package fusedev

import (
	"slices"
	"sync"
)

const (
	// maxWorkers keeps clear of the 10,000 threads at which Go ends a process.
	maxWorkers = 4096
	// maxParked is how many idle workers stay for the next burst.
	maxParked = 8
)

// crew is the set of workers.
type crew struct {
	mu        sync.Mutex
	workers   []*worker
	parked    []*worker
	count     int    // workers, including those still starting
	nextOffer uint64 // lower states of the turn have been offered already
	dismissed bool
	running   sync.WaitGroup
}

// recruit offers the turn, seen free in state, to a parked or a new worker.
func (d *Device) recruit(state uint64) {
	c := &d.crew
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.dismissed || state < c.nextOffer {
		return
	}
	switch last := len(c.parked) - 1; {
	case last >= 0:
		c.parked[last].offer <- state
		c.parked = c.parked[:last]
	case c.count < maxWorkers:
		c.count++
		c.running.Go(func() { d.work(state) })
	default:
		return
	}
	c.nextOffer = state + 1
}

func (c *crew) join(w *worker) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.workers = append(c.workers, w)
}

func (c *crew) leave(w *worker) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.workers = slices.DeleteFunc(c.workers, func(other *worker) bool { return other == w })
	c.count--
}

func (c *crew) snapshot() []*worker {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.workers)
}

// park waits for an offer of the turn. It returns false if the worker should end.
func (c *crew) park(w *worker) (state uint64, ok bool) {
	c.mu.Lock()
	if c.dismissed || len(c.parked) >= maxParked {
		c.mu.Unlock()
		return 0, false
	}
	c.parked = append(c.parked, w)
	c.mu.Unlock()
	state, ok = <-w.offer
	return state, ok
}

// dismiss ends the parked workers and waits for all others.
func (c *crew) dismiss() {
	c.mu.Lock()
	c.dismissed = true
	for _, w := range c.parked {
		close(w.offer)
	}
	c.parked = nil
	c.mu.Unlock()
	c.running.Wait()
}

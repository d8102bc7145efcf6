package control

import (
	"context"
	"path"
	"sync"
	"time"
)

// calls counts the calls that a restart must wait for.
type calls struct {
	// mu guards the rest.
	mu      sync.Mutex
	running map[string]int // by method
	closed  bool
	ended   chan struct{} // closed when one ends; nil if nobody waits for that
}

// enter reports false once the server is handing over. Otherwise leave must follow.
func (c *calls) enter(method string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return false
	}
	if c.running == nil {
		c.running = map[string]int{}
	}
	c.running[method]++
	return true
}

func (c *calls) leave(method string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.running[method]--
	if c.running[method] == 0 {
		delete(c.running, method)
	}
	if c.ended != nil {
		close(c.ended)
		c.ended = nil
	}
}

// closeWhenIdle lets no more calls in, from a moment at which none runs. If there is no
// such moment in time, it changes nothing, and returns the name of a call that is in the way.
func (c *calls) closeWhenIdle(ctx context.Context, limit time.Duration) (obstacle string) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for {
		obstacle, ended := c.closeIfIdle()
		if obstacle == "" {
			return ""
		}
		select {
		case <-ended:
		case <-ctx.Done():
			return obstacle
		}
	}
}

func (c *calls) closeIfIdle() (obstacle string, ended <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for method := range c.running {
		c.ended = make(chan struct{})
		return path.Base(method), c.ended
	}
	c.closed = true
	return "", nil
}

package volume

import (
	"context"
	"path"
	"sync"
	"time"

	"github.com/llfeed/llfeed/internal/rpc"
)

// repeatable are the calls that may wait for long, and that their clients can simply make
// again. A restart cuts them off, and waits for all others.
var repeatable = map[string]bool{
	rpc.Control_FeedRead_FullMethodName:      true,
	rpc.Control_ChangelogRead_FullMethodName: true,
	rpc.Control_FIDToPath_FullMethodName:     true,
	rpc.Inspect_Check_FullMethodName:         true,
	rpc.Replica_Wait_FullMethodName:          true,
}

// calls counts those that a restart must wait for.
type calls struct {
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

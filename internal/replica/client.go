package replica

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/llfeed/llfeed/internal/replica/permit"
	"github.com/llfeed/llfeed/internal/replica/transport"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	// A master that has not answered a glimpse in glimpseTimeout is left alone for slowTime.
	glimpseTimeout = 2 * time.Second
	slowTime       = 10 * time.Second
)

// masterClient makes a replica's calls to its master, beside one connection.
type masterClient struct {
	link  *link
	calls *transport.Client
	conn  *transport.Conn
	clock Clock
	// offset is the master's clock less ours, or a little under that.
	offset atomic.Int64
}

// noteClock takes a reading that the master made before its answer set out, so a deadline errs
// on the early side.
func (c *masterClient) noteClock(master int64) { c.offset.Store(master - int64(c.clock())) }

// deadline returns until when a request that is sent now is valid, by the master's clock.
func (c *masterClient) deadline() int64 {
	return int64(c.clock()+permit.RequestTime) + c.offset.Load()
}

// ask makes a request, whose generation and deadline it fills in.
func (c *masterClient) ask(ctx context.Context, req *rpc.AskRequest) (*rpc.AskReply, error) {
	req.Generation = uint64(c.conn.Generation())
	req.Deadline = c.deadline()
	reply, err := c.calls.Ask(ctx, req)
	if err != nil {
		return nil, err
	}
	c.noteClock(reply.GetClock())
	return reply, nil
}

// glimpse asks about a file or a name. It returns nil if the master gives no good answer in time.
func (c *masterClient) glimpse(id wire.FileID, name tree.Link) *rpc.GlimpseReply {
	ctx, cancel := context.WithTimeout(c.conn.Context(), glimpseTimeout)
	defer cancel()
	reply, err := c.calls.Glimpse(ctx, &rpc.GlimpseRequest{
		Generation: uint64(c.conn.Generation()),
		Id:         id.Message(),
		Dir:        c.link.ids.Of(name.Parent).Message(),
		Name:       []byte(name.Name),
	})
	if err == nil && reply.GetSize() >= 0 {
		return reply
	}
	c.link.state.change(func(s *linkState) {
		if s.conn.client == c {
			s.conn.slowUntil = time.Now().Add(slowTime)
		}
	})
	return nil
}

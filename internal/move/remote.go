package move

import (
	"context"
	"syscall"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// otherVolumes finds the volumes that files can move to.
type otherVolumes interface {
	// names returns those that have run since the host started.
	names() []string
	dial(name string) (remoteVolume, error)
}

// remoteVolume is another volume's server in the role of replicator. Its errors have errnos,
// and are fit to be shown to the user.
type remoteVolume interface {
	probe(ctx context.Context, req *rpc.ProbeRequest) (*rpc.ProbeReply, error)
	stage(ctx context.Context, req *rpc.StageRequest) error
	settle(ctx context.Context, req *rpc.SettleRequest) (*rpc.SettleReply, error)
	close()
}

// hostVolumes are those that have their sockets in one runtime directory.
type hostVolumes struct{ runtimeDir string }

func (h hostVolumes) names() (names []string) {
	homes, _ := rpc.Homes(h.runtimeDir) // Then no volume is found, and the caller tries again.
	for _, home := range homes {
		names = append(names, home.Name())
	}
	return names
}

func (h hostVolumes) dial(name string) (remoteVolume, error) {
	home := rpc.HomeOf(h.runtimeDir, name)
	conn, err := home.Dial()
	if err != nil {
		return nil, err
	}
	return &connection{conn: conn, client: rpc.NewMoveClient(conn), name: home.Name()}, nil
}

// connection is a remoteVolume that is reached through its control socket.
type connection struct {
	conn   *grpc.ClientConn
	client rpc.MoveClient
	name   string
}

func (c *connection) probe(ctx context.Context, req *rpc.ProbeRequest) (*rpc.ProbeReply, error) {
	reply, err := c.client.Probe(ctx, req)
	return reply, c.explain(err)
}

func (c *connection) stage(ctx context.Context, req *rpc.StageRequest) error {
	_, err := c.client.Stage(ctx, req)
	return c.explain(err)
}

func (c *connection) settle(ctx context.Context, req *rpc.SettleRequest) (*rpc.SettleReply, error) {
	reply, err := c.client.Settle(ctx, req)
	return reply, c.explain(err)
}

func (c *connection) close() { c.conn.Close() }

// explain returns the server's own error if it has sent one, and else says why the call failed.
func (c *connection) explain(err error) error {
	if err == nil {
		return nil
	}
	if told := rpc.FromStatus(err); told != nil {
		return told
	}
	name := format.Quote(c.name)
	switch status.Code(err) {
	case codes.Canceled:
		return format.Errorf(syscall.ECANCELED, "the move was called off")
	case codes.Unimplemented:
		return format.Errorf(syscall.EOPNOTSUPP, "volume %s: its server is too old for this call; restart it", name)
	}
	return format.Errorf(syscall.ENOTCONN, "volume %s does not answer", name)
}

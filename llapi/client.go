package llapi

import (
	"context"
	"net"
	"slices"
	"syscall"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/liveness"
	"github.com/llfeed/llfeed/internal/rpc"
)

// streamWindow is how far a server may send ahead of a reader.
const streamWindow = 1 << 20

// Client is a connection to one volume's server. It is safe for concurrent use,
// and works again soon after a stopped server is restarted.
type Client struct {
	volume  Volume
	conn    *grpc.ClientConn
	control rpc.ControlClient
}

// Connect dials the volume with this name or around this path. If volume is
// empty, the environment chooses as it does for lfs.
func Connect(volume string) (*Client, error) {
	t := TargetFromEnv()
	t.Volume = volume
	v, err := Resolve(t)
	if err != nil {
		return nil, err
	}
	return Dial(v)
}

// Dial connects to a volume's server. It fails with ENOTCONN if there is none.
func Dial(v Volume) (*Client, error) {
	if err := v.probe(); err != nil {
		return nil, err
	}
	c := &Client{volume: v}
	options := append(slices.Concat(liveness.DialOptions(v.home()), rpc.RetryPolicy()),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return v.home().Connect(ctx) }),
		// The server knows its callers by the socket's peer credentials.
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 20 * time.Millisecond, Multiplier: 2, MaxDelay: time.Second},
			MinConnectTimeout: time.Minute,
		}),
		grpc.WithStaticStreamWindowSize(streamWindow),
		grpc.WithStaticConnWindowSize(4*streamWindow),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(rpc.MaxMessage), grpc.MaxCallSendMsgSize(rpc.MaxMessage)),
	)
	conn, err := grpc.NewClient("passthrough:///localhost", options...)
	if err != nil {
		return nil, c.translate(err)
	}
	c.conn = conn
	c.control = rpc.NewControlClient(conn)
	return c, nil
}

// Close ends the connection. Close its Readers first, or their last
// acknowledgements may be lost.
func (c *Client) Close() error { return c.translate(c.conn.Close()) }

// Volume returns the volume that the client was dialled for.
func (c *Client) Volume() Volume { return c.volume }

// Stop stops the server and returns once it has released the directory. A mount
// that is in use gives EBUSY, unless force is set.
func (c *Client) Stop(ctx context.Context, force bool) error {
	_, err := c.control.Stop(ctx, &rpc.StopRequest{Force: force})
	return c.translate(err)
}

// Restart has the program that is installed now take over from the running one, and returns
// once it has. The volume's users, and Readers, only pause. After an error the old program
// goes on; it is EOPNOTSUPP if that is too old to hand over.
func (c *Client) Restart(ctx context.Context) error {
	name := format.Quote(c.volume.Name)
	begun, err := c.control.Restart(ctx, &rpc.Empty{})
	if status.Code(err) == codes.Unimplemented {
		return format.Errorf(syscall.EOPNOTSUPP, "volume %s: its server is too old to hand over, and goes on as it was; "+
			"stop it with 'lfs umount', and start it again with the same flags, such as --state and --backing", name)
	}
	if err != nil {
		return c.translate(err)
	}
	now, err := c.control.Status(ctx, &rpc.Empty{})
	switch {
	case err != nil:
		return c.translate(err)
	case now.GetRestarts() < begun.GetRestarts():
		return format.Errorf(syscall.EIO,
			"volume %s: its server has ended instead, and another has been started", name)
	case now.GetRestartFailure() != "":
		return format.Errorf(syscall.ENOEXEC,
			"volume %s goes on as it was: %s", name, format.QuoteLine(now.GetRestartFailure()))
	}
	return nil
}

// callNamed makes one of the calls whose request is just a name.
func callNamed[Reply any](ctx context.Context, c *Client, what, name string,
	call func(context.Context, *rpc.Name, ...grpc.CallOption) (*Reply, error),
) (*Reply, error) {
	if err := checkSendable(what, name); err != nil {
		return nil, err
	}
	reply, err := call(ctx, &rpc.Name{Name: name})
	return reply, c.translate(err)
}

func convertAll[From, To any](from []From, convert func(From) To) []To {
	to := make([]To, len(from))
	for i, x := range from {
		to[i] = convert(x)
	}
	return to
}

func timeOf(ns int64) time.Time {
	if ns == 0 {
		return time.Time{}
	}
	return time.Unix(0, ns).UTC()
}

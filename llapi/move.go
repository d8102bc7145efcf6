package llapi

import (
	"context"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/liveness"
	"github.com/llfeed/llfeed/internal/rpc"
)

// MoveOptions say where a file goes.
type MoveOptions struct {
	// To is the other volume, and Path the file's name in it.
	To   Volume
	Path string
	// NoReplace gives EEXIST if that is taken.
	NoReplace bool
	// Resolved says that both paths are absolute and clean, and refuses a symlink on their way.
	Resolved bool
}

// Move renames a file that is no directory into another mounted volume of this host, and
// returns the cookie of the entries on both. It takes root.
//
// It gives EBUSY if the file is being written. With EINPROGRESS the file has left, and
// arrives once the other volume can take it. With ENOTCONN or ETIMEDOUT it ends on one side or
// the other.
func (c *Client) Move(ctx context.Context, source string, opts MoveOptions) (format.Cookie, error) {
	resolve := c.paths(ctx).file
	if opts.Resolved {
		resolve = func(name string) (string, error) { return name, nil }
	}
	from, err := wirePath(source, resolve)
	if err != nil {
		return 0, err
	}
	to, err := wirePath(opts.Path, resolve)
	if err != nil {
		return 0, err
	}
	// The source's server, which stays alive, waits for the destination's.
	ctx, stop := liveness.WithWatch(ctx, opts.To.home())
	defer stop()
	reply, err := rpc.NewMoveClient(c.conn).Move(ctx, &rpc.MoveRequest{
		Source: from, Destination: to, Volume: opts.To.Name, NoReplace: opts.NoReplace,
	})
	return format.Cookie(reply.GetCookie()), c.translate(err)
}

package llapi

import (
	"context"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// Link is one name of a file.
type Link struct {
	Path   string     // absolute
	Parent format.FID // the directory that holds the name
}

// PathToFID returns a file's FID. For a symlink that is the link's own.
func (c *Client) PathToFID(ctx context.Context, path string) (format.FID, error) {
	resolved, err := wirePath(path, c.paths(ctx).file)
	if err != nil {
		return format.FID{}, err
	}
	reply, err := c.control.PathToFID(ctx, &rpc.Path{Path: resolved})
	return reply.GetFid().Value(), c.translate(err)
}

// PathToLinks returns the FID of a file and all of its names, as FIDToLinks does.
func (c *Client) PathToLinks(ctx context.Context, path string) (format.FID, []Link, error) {
	fid, err := c.PathToFID(ctx, path)
	if err != nil {
		return format.FID{}, nil, err
	}
	links, err := c.FIDToLinks(ctx, fid)
	return fid, links, err
}

// FIDToPath returns an absolute path that the file has now, or ENOENT if it was deleted.
func (c *Client) FIDToPath(ctx context.Context, fid format.FID) (string, error) {
	link, err := c.FIDToLink(ctx, fid)
	return link.Path, err
}

// FIDToLink is FIDToPath with the FID of the file's directory.
func (c *Client) FIDToLink(ctx context.Context, fid format.FID) (Link, error) {
	links, err := c.locate(ctx, fid, false)
	if err != nil {
		return Link{}, err
	}
	return links[0], nil
}

// FIDToLinks returns every name of a file, at least one. For a file with hard
// links that may take a scan of the volume.
func (c *Client) FIDToLinks(ctx context.Context, fid format.FID) ([]Link, error) {
	return c.locate(ctx, fid, true)
}

func (c *Client) locate(ctx context.Context, fid format.FID, all bool) ([]Link, error) {
	reply, err := c.control.FIDToPath(ctx, &rpc.FIDRequest{Fid: rpc.NewFID(fid), AllLinks: all})
	if err != nil {
		return nil, c.translate(err)
	}
	if len(reply.GetLinks()) == 0 {
		return nil, format.Errorf(syscall.ENOENT, "%v has no name in volume %s", fid, format.Quote(c.volume.Name))
	}
	return convertAll(reply.GetLinks(), func(l *rpc.Link) Link {
		return Link{Path: string(l.GetPath()), Parent: l.GetParent().Value()}
	}), nil
}

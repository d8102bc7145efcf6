package llapi

import (
	"context"
	"time"

	"google.golang.org/grpc"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// FilesetInfo describes a fileset.
type FilesetInfo struct {
	Name     string
	ID       uint32
	Created  time.Time
	Included uint64   // paths added
	Pruned   uint64   // paths removed from below an added one
	Feeds    []string // the feeds that use it
	Members  []Member
}

// Member is a path that was added to a fileset or pruned from it.
type Member struct {
	Path    string // where it is now or, if it is missing, where it was added
	FID     format.FID
	Pruned  bool
	Missing bool
}

// FilesetNew creates a fileset and adds the paths, if any, as FilesetAdd does.
func (c *Client) FilesetNew(ctx context.Context, name string, paths ...string) error {
	return c.changeFileset(ctx, c.control.FilesetNew, &rpc.FilesetRequest{Name: name}, paths)
}

// FilesetEnsure is FilesetNew, but adds the paths to the fileset if it exists.
func (c *Client) FilesetEnsure(ctx context.Context, name string, paths ...string) error {
	return c.changeFileset(ctx, c.control.FilesetNew, &rpc.FilesetRequest{Name: name, IfNotExists: true}, paths)
}

// FilesetAdd adds files, and directories with all that is below them. A symlink
// to a directory stands for the directory. If a path is bad nothing changes, and
// the error is an *ItemError.
func (c *Client) FilesetAdd(ctx context.Context, name string, paths ...string) error {
	return c.changeFileset(ctx, c.control.FilesetAdd, &rpc.FilesetRequest{Name: name}, paths)
}

// FilesetRemove takes out paths that were added, and prunes those that lie below
// an added directory. It treats symlinks and bad paths as FilesetAdd does.
func (c *Client) FilesetRemove(ctx context.Context, name string, paths ...string) error {
	return c.changeFileset(ctx, c.control.FilesetRemove, &rpc.FilesetRequest{Name: name}, paths)
}

type filesetCall func(context.Context, *rpc.FilesetRequest, ...grpc.CallOption) (*rpc.Empty, error)

func (c *Client) changeFileset(ctx context.Context, call filesetCall, request *rpc.FilesetRequest, paths []string) error {
	if err := checkSendable("fileset", request.GetName()); err != nil {
		return err
	}
	resolver := c.paths(ctx)
	for i, name := range paths {
		resolved, err := wirePath(name, resolver.member)
		if err != nil {
			return &ItemError{Index: i, Err: err}
		}
		request.Paths = append(request.Paths, resolved)
	}
	_, err := call(ctx, request)
	return c.translate(err)
}

// FilesetDestroy forgets a fileset. It fails with EBUSY while the fileset is in use.
func (c *Client) FilesetDestroy(ctx context.Context, name string) error {
	_, err := callNamed(ctx, c, "fileset", name, c.control.FilesetDestroy)
	return err
}

// FilesetInfo describes a fileset, with its members.
func (c *Client) FilesetInfo(ctx context.Context, name string) (FilesetInfo, error) {
	reply, err := callNamed(ctx, c, "fileset", name, c.control.FilesetGet)
	if err != nil {
		return FilesetInfo{}, err
	}
	return filesetInfo(reply), nil
}

// Filesets describes every fileset, without its members.
func (c *Client) Filesets(ctx context.Context) ([]FilesetInfo, error) {
	reply, err := c.control.FilesetList(ctx, &rpc.Empty{})
	if err != nil {
		return nil, c.translate(err)
	}
	return convertAll(reply.GetFilesets(), filesetInfo), nil
}

func filesetInfo(x *rpc.Fileset) FilesetInfo {
	return FilesetInfo{
		Name: x.GetName(), ID: x.GetId(), Created: timeOf(x.GetCreated()),
		Included: x.GetIncluded(), Pruned: x.GetPruned(), Feeds: x.GetFeeds(),
		Members: convertAll(x.GetMembers(), func(m *rpc.Member) Member {
			return Member{
				Path: string(m.GetPath()), FID: m.GetFid().Value(), Pruned: m.GetPruned(), Missing: m.GetMissing(),
			}
		}),
	}
}

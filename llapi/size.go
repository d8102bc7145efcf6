package llapi

import (
	"context"

	"github.com/llfeed/llfeed/internal/rpc"
)

// SizeState says how far a size can be trusted. The numbers are Lustre's.
type SizeState uint32

// The states.
const (
	SizeStrict SizeState = 1 // nobody is known to be writing the file
	SizeStale  SizeState = 2 // it is open for writing, here or on the other side
	SizeLazy   SizeState = 4 // the side that may write it cannot be reached
)

func (s SizeState) String() string {
	return map[SizeState]string{SizeStrict: "strict", SizeStale: "stale", SizeLazy: "lazy"}[s]
}

// Size is a file's size as a volume has it.
type Size struct {
	Bytes  int64
	Blocks int64 // of 512 bytes
	State  SizeState
}

// SizeOf returns the size of a file in a mounted volume. A final symlink is not followed.
func (c *Client) SizeOf(ctx context.Context, path string) (Size, error) {
	resolved, err := wirePath(path, c.paths(ctx).file)
	if err != nil {
		return Size{}, err
	}
	x, err := c.replica().Size(ctx, &rpc.SizeRequest{Path: resolved})
	return Size{Bytes: x.GetSize(), Blocks: x.GetBlocks(), State: SizeState(x.GetFlags())}, c.translate(err)
}

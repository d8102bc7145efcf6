package llapi

import (
	"context"
	"time"

	"github.com/llfeed/llfeed/internal/rpc"
)

// PermitState says how a replica's permit stands.
type PermitState string

// The states.
const (
	PermitHeld      PermitState = "held"
	PermitLapsed    PermitState = "lapsed"    // the holder could not renew it, and refuses writes
	PermitReturning PermitState = "returning" // the holder is sending its last work
	PermitEvicted   PermitState = "evicted"   // the master writes again, and the holder has yet to return
)

// Permit is a replica's right to write its fileset.
type Permit struct {
	State PermitState
	Lease time.Duration
	// Until is when the lease ends, or ended, for this side.
	Until time.Time
	// The holder's unsent work. A master knows it as of the last renewal.
	UnsentFiles, UnsentBytes uint64
}

func permitOf(x *rpc.ReplicaInfo_Permit) *Permit {
	if x == nil {
		return nil
	}
	return &Permit{
		State: PermitState(x.GetState()), Lease: time.Duration(x.GetLease()), Until: timeOf(x.GetUntil()),
		UnsentFiles: x.GetUnsent().GetFiles(), UnsentBytes: x.GetUnsent().GetBytes(),
	}
}

// PermitTake makes a replica the only writer of its fileset, or sets the lease of one that
// is. A lease of 0 is 30 s. It gives EBUSY while another replica is.
func (c *Client) PermitTake(ctx context.Context, lease time.Duration) error {
	_, err := c.replica().Take(ctx, &rpc.TakeRequest{Lease: int64(lease)})
	return c.translate(err)
}

// PermitRelease sends a replica's unsent work and hands its permit back. It gives ENOENT
// if there is none, and EUCLEAN if the work had to be set aside.
func (c *Client) PermitRelease(ctx context.Context) error {
	_, err := c.replica().Release(ctx, &rpc.ReleaseRequest{})
	return c.translate(err)
}

// PermitAbandon is PermitRelease for work that the master cannot take: it is set aside,
// and the replica made to match the master.
func (c *Client) PermitAbandon(ctx context.Context) error {
	_, err := c.replica().Release(ctx, &rpc.ReleaseRequest{SetAside: true})
	return c.translate(err)
}

// PermitRevoke takes the permit from a replica, on its master. With no name that is the
// only holder. It gives ENOENT if there is none.
func (c *Client) PermitRevoke(ctx context.Context, name string) error {
	_, err := callNamed(ctx, c, "replica", name, c.replica().Revoke)
	return err
}

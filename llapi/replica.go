package llapi

import (
	"context"
	"syscall"
	"time"
	"unicode/utf8"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// In the calls below an empty name means the volume itself if it is a replica, and else
// its only replica.

// ReplicaTerms are what a master sets for a replica.
type ReplicaTerms struct {
	Fileset string
	// Interval is the least time between two batches.
	Interval time.Duration
	// MaxLag is the longest that a change waits. 0 is 30 s, or twice Interval if that is more.
	MaxLag time.Duration
	// Writable lets the replica take the permit.
	Writable bool
}

// ReplicaOptions describe a new replica.
type ReplicaOptions struct {
	ReplicaTerms
	// Address is where it reaches the master; by default where that listens.
	Address string
	// IfNotExists leaves a replica of that name as it is. One that has not joined yet gets
	// a new token, and for one that has the token is empty.
	IfNotExists bool
}

// ReplicaState says what a replica is doing.
type ReplicaState string

// The states.
const (
	ReplicaInvited      ReplicaState = "invited" // its token has not been used
	ReplicaDisconnected ReplicaState = "disconnected"
	ReplicaStuck        ReplicaState = "stuck"   // a batch fails, or the master refuses it
	ReplicaCopying      ReplicaState = "copying" // every file is copied or compared
	ReplicaRescanning   ReplicaState = "rescanning"
	ReplicaFollowing    ReplicaState = "following"
	ReplicaWriting      ReplicaState = "writing" // it has the permit
)

// Position is a place in a volume's log, at the end of an epoch. The zero value is none.
type Position struct {
	Boundary
	Cookie uint64 // the address of a record in that log; it is no format.Cookie
}

// ReplicaInfo describes a replica, as one side sees it.
type ReplicaInfo struct {
	Name string
	Self bool // the volume is this replica, and not its master
	ReplicaTerms
	Address    string // of the other side
	State      ReplicaState
	Problem    string    // empty unless something needs attention
	Contact    time.Time // when it was last connected
	Generation uint64    // of the last connection

	// NextToSend and Confirmed are in this side's log, and NextToExpect in the other's.
	NextToSend, Confirmed, NextToExpect Position
	// BehindSince is the time of this side's oldest change that is not confirmed.
	BehindSince time.Time
	// These are of the batch under way. Bytes is known only to its receiver.
	FilesDone, Files, BytesDone, Bytes uint64
	// These count from the server's start; the last two are bytes.
	Batches, Sent, Received uint64

	Permit   *Permit // nil while the master has it
	SetAside string  // where work that could not be reintegrated was last put
}

// Verdict says how a replica differs from its master.
type Verdict struct {
	Epoch       format.Epoch // of the master, at which the two were compared
	Files       uint64       // that were compared
	Count       uint64       // of differences
	Differences []Difference // the first thousand, as what a repair does to the replica
}

func (c *Client) replica() rpc.ReplicaClient { return rpc.NewReplicaClient(c.conn) }

// ReplicaAdd invites a replica, and returns the token that it joins with. It takes root,
// and a volume that listens.
func (c *Client) ReplicaAdd(ctx context.Context, name string, opts ReplicaOptions) (token string, err error) {
	if err := checkSendable("replica", name); err != nil {
		return "", err
	}
	if err := checkSendable("fileset", opts.Fileset); err != nil {
		return "", err
	}
	if !utf8.ValidString(opts.Address) {
		return "", format.Errorf(syscall.EINVAL, "bad address %s: want HOST:PORT", format.Quote(opts.Address))
	}
	reply, err := c.replica().Add(ctx, &rpc.ReplicaAddRequest{
		Name: name, Address: opts.Address, IfNotExists: opts.IfNotExists,
		Terms: &rpc.Terms{
			Fileset: opts.Fileset, Interval: int64(opts.Interval), MaxLag: int64(opts.MaxLag), Writable: opts.Writable,
		},
	})
	return reply.GetToken(), c.translate(err)
}

// ReplicaRemove revokes a replica on its master. It gives EBUSY while that holds the permit.
func (c *Client) ReplicaRemove(ctx context.Context, name string) error {
	_, err := callNamed(ctx, c, "replica", name, c.replica().Remove)
	return err
}

// Replicas describes the volume's replicas, and the volume itself if it is one.
func (c *Client) Replicas(ctx context.Context) ([]ReplicaInfo, error) {
	reply, err := c.replica().List(ctx, &rpc.Empty{})
	return convertAll(reply.GetReplicas(), replicaInfo), c.translate(err)
}

// ReplicaAddress returns where the volume listens for replicas, or "".
func (c *Client) ReplicaAddress(ctx context.Context) (string, error) {
	reply, err := c.replica().List(ctx, &rpc.Empty{})
	return reply.GetListen(), c.translate(err)
}

// ReplicaInfo describes one replica.
func (c *Client) ReplicaInfo(ctx context.Context, name string) (ReplicaInfo, error) {
	reply, err := callNamed(ctx, c, "replica", name, c.replica().Get)
	return replicaInfo(reply), err
}

// ReplicaWait returns once all that was changed before the call has arrived, on the
// replica or, while that holds the permit, on the master. It outlasts lost connections.
func (c *Client) ReplicaWait(ctx context.Context, name string) error {
	_, err := callNamed(ctx, c, "replica", name, c.replica().Wait)
	return err
}

// ReplicaVerify compares every file of a replica with its master's, and with repair makes
// the replica match.
func (c *Client) ReplicaVerify(ctx context.Context, name string, repair bool) (Verdict, error) {
	if err := checkSendable("replica", name); err != nil {
		return Verdict{}, err
	}
	x, err := c.replica().Verify(ctx, &rpc.VerifyRequest{Name: name, Repair: repair})
	return Verdict{
		Epoch: format.Epoch(x.GetEpoch()), Files: x.GetFiles(), Count: x.GetCount(),
		Differences: convertAll(x.GetDifferences(), differenceOf),
	}, c.translate(err)
}

// Promote makes a replica a writable volume of its own, for good.
func (c *Client) Promote(ctx context.Context) error {
	_, err := c.replica().Promote(ctx, &rpc.Empty{})
	return c.translate(err)
}

func positionOf(x *rpc.Position) Position {
	end := Boundary{Epoch: format.Epoch(x.GetEpoch()), Time: timeOf(x.GetTime())}
	return Position{Boundary: end, Cookie: x.GetCookie()}
}

func termsOf(x *rpc.Terms) ReplicaTerms {
	return ReplicaTerms{
		Fileset: x.GetFileset(), Interval: time.Duration(x.GetInterval()), MaxLag: time.Duration(x.GetMaxLag()),
		Writable: x.GetWritable(),
	}
}

func replicaInfo(x *rpc.ReplicaInfo) ReplicaInfo {
	return ReplicaInfo{
		Name: x.GetName(), Self: x.GetSelf(), ReplicaTerms: termsOf(x.GetTerms()),
		Address: x.GetAddress(), State: ReplicaState(x.GetState()), Problem: x.GetProblem(),
		Contact: timeOf(x.GetContact()), Generation: x.GetGeneration(),
		NextToSend: positionOf(x.GetNextToSend()), Confirmed: positionOf(x.GetConfirmed()),
		NextToExpect: positionOf(x.GetNextToExpect()), BehindSince: timeOf(x.GetBehindSince()),
		FilesDone: x.GetFilesDone(), Files: x.GetFiles(), BytesDone: x.GetBytesDone(), Bytes: x.GetBytes(),
		Batches: x.GetBatches(), Sent: x.GetSent(), Received: x.GetReceived(),
		Permit: permitOf(x.GetPermit()), SetAside: string(x.GetSetAside()),
	}
}

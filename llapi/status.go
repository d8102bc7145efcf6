package llapi

import (
	"context"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// Status describes a running volume.
type Status struct {
	Name          string
	UUID          string
	Dir           string
	Backing       string // empty unless the files live in another directory
	StateDir      string
	Mode          string // "mount" or "watch"
	PID           uint32
	Started       time.Time
	Sync          bool
	AuditRefusals bool
	Epoch         format.Epoch // the last one committed
	LogBytes      uint64
	MaxLogBytes   uint64
	Records       uint64        // events recorded since the server started
	RecordsByType []uint64      // the same, indexed by format.Type
	Commits       uint64        // epochs committed since the server started
	CommitTime    time.Duration // that they took together
	Aborts        uint64        // of feeds, since the server started
	Metrics       string        // the address that serves metrics; empty if none does
	Cluster       string        // its broker; empty if it is in none
	Version       string        // of the server's program; empty if it is too old to say
	Kernel        Kernel
	Filesets      uint32
	Feeds         []FeedInfo
	Problems      []string // what needs attention now, a sentence each
	Notices       []Notice // oldest first
}

// Kernel is what a server has found its kernel to offer. It is zero if the server is too old to say.
type Kernel struct {
	Release  string
	Features []KernelFeature
}

// KernelFeature is something that not every kernel has.
type KernelFeature struct {
	Name    string
	Present bool
	Since   string // the first version of Linux to have it
	Without string // what happens where it is missing
}

func kernelOf(x *rpc.Kernel) Kernel {
	return Kernel{Release: x.GetRelease(), Features: convertAll(x.GetFeatures(), featureOf)}
}

func featureOf(x *rpc.KernelFeature) KernelFeature {
	return KernelFeature{Name: x.GetName(), Present: x.GetPresent(), Since: x.GetSince(), Without: x.GetWithout()}
}

// Notice is a recent loss or repair.
type Notice struct {
	Time time.Time
	Text string
}

func noticeOf(x *rpc.Notice) Notice { return Notice{Time: timeOf(x.GetTime()), Text: x.GetText()} }

// Status describes the volume.
func (c *Client) Status(ctx context.Context) (Status, error) {
	x, err := c.control.Status(ctx, &rpc.Empty{})
	if err != nil {
		return Status{}, c.translate(err)
	}
	return Status{
		Name: x.GetName(), UUID: x.GetUuid(), Dir: string(x.GetDir()), Backing: string(x.GetBacking()),
		StateDir: string(x.GetStateDir()), Mode: x.GetMode(), PID: x.GetPid(), Started: timeOf(x.GetStarted()),
		Sync: x.GetSync(), AuditRefusals: x.GetAuditRefusals(), Epoch: format.Epoch(x.GetEpoch()),
		LogBytes: x.GetLogBytes(), MaxLogBytes: x.GetMaxLogBytes(), Records: x.GetRecords(),
		RecordsByType: x.GetRecordsByType(), Commits: x.GetCommits(), CommitTime: time.Duration(x.GetCommitTime()),
		Aborts: x.GetAborts(), Metrics: x.GetMetrics(), Cluster: x.GetCluster(),
		Version: x.GetVersion(), Kernel: kernelOf(x.GetKernel()),
		Filesets: x.GetFilesets(), Feeds: convertAll(x.GetFeeds(), feedInfo), Problems: x.GetProblems(),
		Notices: convertAll(x.GetNotices(), noticeOf),
	}, nil
}

package volume

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/rpc"
)

func (c *control) Status(context.Context, *rpc.Empty) (*rpc.VolumeStatus, error) {
	c.lookForBypasses()
	return c.status(), nil
}

func (c *control) status() *rpc.VolumeStatus {
	feeds := c.describeFeeds()
	stats := c.log.Stats()
	s := &rpc.VolumeStatus{
		Name: c.cfg.Name, Uuid: c.id.UUID.String(), Dir: []byte(c.cfg.Dir), Backing: []byte(c.cfg.Backing),
		StateDir: []byte(c.state.path), Mode: string(c.cfg.Mode), Pid: uint32(os.Getpid()), Started: c.started.UnixNano(),
		Sync: c.cfg.Sync, AuditRefusals: c.cfg.Audit, Epoch: uint64(stats.Epoch),
		LogBytes: uint64(stats.Bytes), MaxLogBytes: uint64(c.maxLog),
		Filesets: uint32(len(c.filesets.List())), Feeds: feeds, Problems: c.problems(feeds),
		RecordsByType: stats.Entries[:], Commits: stats.Commits, CommitTime: int64(stats.CommitTime), Aborts: stats.Aborts,
		Metrics: c.metricsAddress(), Kernel: describeKernel(), Version: c.cfg.Version,
		Restarts: c.restarts, RestartFailure: c.restartFailure,
	}
	for _, n := range stats.Entries {
		s.Records += n
	}
	if c.cfg.Cluster != nil {
		s.Cluster = c.cfg.Cluster.String()
	}
	notices, err := c.store.Notices()
	if err != nil {
		s.Problems = append(s.Problems, err.Error())
	}
	for _, n := range notices {
		s.Notices = append(s.Notices, &rpc.Notice{Time: int64(n.Time), Text: n.Text})
	}
	return s
}

func describeKernel() *rpc.Kernel {
	k := &rpc.Kernel{Release: kernel.Release()}
	for _, d := range kernel.Descriptions {
		k.Features = append(k.Features, &rpc.KernelFeature{Name: string(d.Feature), Present: kernel.Has(d.Feature), Since: d.Since, Without: d.Without})
	}
	return k
}

// problems says what needs an administrator's attention, a sentence each.
func (v *Volume) problems(feeds []*rpc.Feed) []string {
	problems := v.log.Problems()
	for _, f := range feeds {
		if name := format.Quote(f.GetName()); f.GetAborted() {
			problems = append(problems, fmt.Sprintf("feed %s is aborted and records nothing; run 'lfs feed resume %s'", name, name))
		} else if err := v.checkMask(f.GetPolicy().Value().Mask); err != nil {
			problems = append(problems, fmt.Sprintf("feed %s gets no refusals: %v", name, err))
		}
	}
	problems = slices.Concat(problems, v.coverageProblems(), v.peers.Problems(), v.mover.Problems())
	if member := v.member.Load(); member != nil {
		problems = append(problems, member.Problems()...)
	}
	if m, _ := v.mounted(); m != nil && m.Crowded() {
		problems = append(problems, "users hold nearly as many files open as the server can; start it with a higher limit on descriptors")
	}
	return problems
}

// LogStart logs what is being served, and how.
func (v *Volume) LogStart() {
	slog.Info("started", "volume", v.cfg.Name, "dir", v.cfg.Dir, "mode", v.cfg.Mode, "pid", os.Getpid(),
		"feeds", len(v.feeds.List()), "metrics", v.metricsAddress(), "took", time.Since(v.started).Round(time.Millisecond))
}

// LogStop logs how the run has ended. It belongs inside BeforeRelease.
func (v *Volume) LogStop() {
	if v.failure != nil {
		slog.Error("stopped", "volume", v.cfg.Name, "error", v.failure)
		return
	}
	slog.Info("stopped", "volume", v.cfg.Name)
}

func (c *control) Stop(_ context.Context, req *rpc.StopRequest) (*rpc.Empty, error) {
	return &rpc.Empty{}, c.Volume.Stop(req.GetForce())
}

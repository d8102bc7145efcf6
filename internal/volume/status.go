package volume

import (
	"fmt"
	"os"
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/rpc"
)

// Status describes a running volume, for its clients, its metrics and its cluster alike.
type Status struct{ volume *Volume }

// Look has the capture search for what it is missing now. Without it, the problems are those that
// the capture has found in its own time.
func (s Status) Look() { s.volume.capture.Look() }

// Volume returns all that lfs status shows.
func (s Status) Volume() *rpc.VolumeStatus {
	v := s.volume
	cfg := &v.Config
	p := &v.Parts
	feeds := s.Feeds()
	stats := p.Log.Stats()
	status := &rpc.VolumeStatus{
		Name:           cfg.Name,
		Uuid:           p.ID.UUID.String(),
		Dir:            []byte(cfg.Dir),
		Backing:        []byte(cfg.Backing),
		StateDir:       []byte(v.StatePath()),
		Mode:           string(cfg.Mode),
		Pid:            uint32(os.Getpid()),
		Started:        v.started.UnixNano(),
		Sync:           cfg.Sync,
		AuditRefusals:  cfg.Audit,
		Epoch:          uint64(stats.Epoch),
		LogBytes:       uint64(stats.Bytes),
		MaxLogBytes:    uint64(p.MaxLog),
		Filesets:       uint32(len(p.Filesets.List())),
		Feeds:          feeds,
		Problems:       s.problems(feeds),
		RecordsByType:  stats.Entries[:],
		Commits:        stats.Commits,
		CommitTime:     int64(stats.CommitTime),
		Aborts:         stats.Aborts,
		Metrics:        cfg.metricsAddress(),
		Kernel:         describeKernel(),
		Version:        cfg.Version,
		Restarts:       v.restarts,
		RestartFailure: v.restartFailure,
	}
	for _, n := range stats.Entries {
		status.Records += n
	}
	if cfg.Cluster != nil {
		status.Cluster = cfg.Cluster.String()
	}
	notices, err := p.Store.Notices()
	if err != nil {
		status.Problems = append(status.Problems, err.Error())
	}
	for _, n := range notices {
		status.Notices = append(status.Notices, &rpc.Notice{Time: int64(n.Time), Text: n.Text})
	}
	return status
}

func describeKernel() *rpc.Kernel {
	k := &rpc.Kernel{Release: kernel.Release()}
	for _, d := range kernel.Descriptions {
		k.Features = append(k.Features, &rpc.KernelFeature{
			Name: string(d.Feature), Present: kernel.Has(d.Feature), Since: d.Since, Without: d.Without,
		})
	}
	return k
}

// Feeds describes all feeds, as they are after the operations that have returned.
func (s Status) Feeds() (feeds []*rpc.Feed) {
	s.volume.Barrier()
	for _, f := range s.volume.Parts.Feeds.List() {
		feeds = append(feeds, s.Feed(f))
	}
	return feeds
}

// Feed describes one feed, and waits for nothing.
func (s Status) Feed(f *feed.Feed) *rpc.Feed {
	v := s.volume
	now := f.Status()
	return &rpc.Feed{
		Name:       f.Name,
		Uuid:       f.UUID.String(),
		Volume:     v.Config.Name,
		Fileset:    f.Set.Name,
		Path:       []byte(v.feedFiles.pathOf(v, f.Name)),
		Policy:     rpc.NewPolicy(f.Policy),
		Owner:      f.Owner,
		Created:    int64(f.Created),
		Aborted:    now.Aborted,
		Rescanning: now.Rescanning,
		Reader:     now.HasReader,
		LastSeq:    uint64(now.Last),
		AckedSeq:   uint64(now.Acked),
		Expired:    now.Expired,
		Gaps:       now.Gaps,
		Oldest:     int64(now.Oldest),
		AllServers: f.Shared != "",
	}
}

// problems says what needs an administrator's attention, a sentence each.
func (s Status) problems(feeds []*rpc.Feed) []string {
	v := s.volume
	p := &v.Parts
	problems := p.Log.Problems()
	for _, f := range feeds {
		name := format.Quote(f.GetName())
		if f.GetAborted() {
			problems = append(problems,
				fmt.Sprintf("feed %s is aborted and records nothing; run 'lfs feed resume %s'", name, name))
		} else if err := v.Abilities.CheckMask(f.GetPolicy().Value().Mask); err != nil {
			problems = append(problems, fmt.Sprintf("feed %s gets no refusals: %v", name, err))
		}
	}
	problems = slices.Concat(problems,
		v.capture.Problems(), coverage{volume: v}.problems(), p.Peers.Problems(), p.Mover.Problems())
	if member := v.Member(); member != nil {
		problems = append(problems, member.Problems()...)
	}
	return problems
}

// forCluster returns what the volume tells the other members of itself.
func (s Status) forCluster() *rpc.ServerReport {
	cfg := &s.volume.Config
	p := &s.volume.Parts
	host, _ := os.Hostname() // Then it has none.
	report := &rpc.ServerReport{
		Name: cfg.Name, Host: host, Dir: []byte(cfg.Dir), Mode: string(cfg.Mode), Epoch: uint64(p.Log.Epoch()),
	}
	var feeds []*rpc.Feed
	hasOwnFeed := map[*fileset.Set]bool{}
	for _, f := range p.Feeds.List() {
		described := s.Feed(f)
		feeds = append(feeds, described)
		report.Feeds = append(report.Feeds, backlogOf(described))
		if f.Shared == "" {
			hasOwnFeed[f.Set] = true
		}
	}
	for _, set := range p.Filesets.List() {
		if hasOwnFeed[set] || p.Undo.Has(set) || p.Peers.CheckUnused(set) != nil {
			report.Uses = append(report.Uses, set.Name)
		}
	}
	report.Problems = s.problems(feeds)
	return report
}

func backlogOf(f *rpc.Feed) *rpc.ServerReport_Backlog {
	pending := f.GetLastSeq() - min(f.GetAckedSeq(), f.GetLastSeq())
	backlog := &rpc.ServerReport_Backlog{Feed: f.GetName(), Pending: pending, Aborted: f.GetAborted()}
	if f.GetOldest() != 0 {
		backlog.Age = max(int64(format.Now())-f.GetOldest(), 0)
	}
	return backlog
}

package main

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type statusJSON struct {
	Name           string            `json:"name"`
	UUID           string            `json:"uuid"`
	Dir            string            `json:"dir"`
	DirBase64      []byte            `json:"dir_base64,omitempty"`
	Backing        string            `json:"backing,omitempty"`
	BackingBase64  []byte            `json:"backing_base64,omitempty"`
	StateDir       string            `json:"state_dir"`
	StateDirBase64 []byte            `json:"state_dir_base64,omitempty"`
	Mode           string            `json:"mode"`
	PID            uint32            `json:"pid"`
	Started        string            `json:"started"`
	Sync           bool              `json:"sync"`
	AuditRefusals  bool              `json:"audit_refusals"`
	Epoch          uint64            `json:"epoch"`
	LogBytes       uint64            `json:"log_bytes"`
	MaxLogBytes    uint64            `json:"max_log_bytes"`
	Records        uint64            `json:"records"`
	Operations     map[string]uint64 `json:"operations"`
	Commits        uint64            `json:"commits"`
	CommitSeconds  float64           `json:"commit_seconds"`
	Aborts         uint64            `json:"aborts"`
	Metrics        string            `json:"metrics,omitempty"`
	Cluster        string            `json:"cluster,omitempty"`
	Version        string            `json:"version,omitempty"`
	Kernel         *kernelJSON       `json:"kernel,omitempty"`
	Filesets       uint32            `json:"filesets"`
	Feeds          []feedJSON        `json:"feeds"`
	Problems       []string          `json:"problems"`
	Notices        []noticeJSON      `json:"notices"`
}

type kernelJSON struct {
	Release  string          `json:"release"`
	Features map[string]bool `json:"features"`
}

func newKernelJSON(k llapi.Kernel) *kernelJSON {
	if k.Release == "" {
		return nil
	}
	features := map[string]bool{}
	for _, f := range k.Features {
		features[f.Name] = f.Present
	}
	return &kernelJSON{Release: k.Release, Features: features}
}

type noticeJSON struct {
	Time string `json:"time"`
	Text string `json:"text"`
}

func newStatusJSON(s llapi.Status) statusJSON {
	operations := map[string]uint64{}
	for t, n := range s.RecordsByType {
		operations[format.Type(t).String()] = n
	}
	return statusJSON{
		Name: s.Name, UUID: s.UUID, Dir: s.Dir, DirBase64: cli.ExactBytes(s.Dir),
		Backing: s.Backing, BackingBase64: cli.ExactBytes(s.Backing),
		StateDir: s.StateDir, StateDirBase64: cli.ExactBytes(s.StateDir),
		Mode: s.Mode, PID: s.PID, Started: timeJSON(s.Started), Sync: s.Sync, AuditRefusals: s.AuditRefusals,
		Epoch: uint64(s.Epoch), LogBytes: s.LogBytes, MaxLogBytes: s.MaxLogBytes, Records: s.Records,
		Operations: operations, Commits: s.Commits, CommitSeconds: s.CommitTime.Seconds(), Aborts: s.Aborts,
		Metrics: s.Metrics, Cluster: s.Cluster, Version: s.Version, Kernel: newKernelJSON(s.Kernel),
		Filesets: s.Filesets, Feeds: convertAll(s.Feeds, newFeedJSON), Problems: orEmpty(s.Problems),
		Notices: convertAll(s.Notices, func(n llapi.Notice) noticeJSON {
			return noticeJSON{Time: timeJSON(n.Time), Text: n.Text}
		}),
	}
}

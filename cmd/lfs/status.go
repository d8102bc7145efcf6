package main

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

// statusTimeout keeps one hung server from hiding the others.
const statusTimeout = 10 * time.Second

type statusOptions struct {
	queryOptions
	check, cluster bool
}

func newStatusCommand(env *cli.Env) *cobra.Command {
	var o statusOptions
	cmd := &cobra.Command{
		Use:   "status [DIR]",
		Short: "Show volumes, their feeds and what needs attention",
		Long: `Show each volume's server, log and feeds, what needs attention, and recent
losses. It also names each feature that the kernel lacks, and what is done
without it. DIR, --volume or LFS_VOLUME narrows that to one volume. --json
prints an array with an object for each volume.

A volume whose server has died or does not answer is reported on stderr. The
command fails only if no volume can be shown, unless --check is given. Then the
exit status is 107 for a dead server, 110 for one that does not answer, and 117
for any other problem, such as an aborted feed or a full or damaged log.

--cluster lists every volume that has joined this one's cluster, as it last
reported. In a pipe each has a line, split by tabs: its host, name and state,
and its feeds, waiting entries, seconds since the oldest, and problems.`,
		Example: `  lfs status
  lfs status --check >/dev/null || echo "llfeed needs attention"
  lfs status /srv/data --json | jq '.[0].feeds[].pending'`,
		Args: func(cmd *cobra.Command, args []string) error {
			return cmp.Or(cli.NoURLs(args, "--cluster asks the volume, which knows its broker"), cli.Args("[DIR]")(cmd, args))
		},
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args) },
	}
	cmd.Flags().BoolVar(&o.check, "check", false, "fail if anything needs attention")
	cmd.Flags().BoolVar(&o.cluster, "cluster", false, "list the servers of the volume's cluster")
	o.addFlags(cmd)
	return cmd
}

func (o *statusOptions) run(ctx context.Context, env *cli.Env, args []string) error {
	volumes, err := chosenVolumes(env.Target, args)
	if err != nil {
		return err
	}
	if o.cluster {
		return o.runCluster(ctx, env, volumes)
	}
	var statuses []llapi.Status
	failures := cli.Failures{Env: env}
	// All are asked at once, so that several silent servers take no longer than one.
	answers, errs := make([]llapi.Status, len(volumes)), make([]error, len(volumes))
	var asking sync.WaitGroup
	for i, volume := range volumes {
		asking.Go(func() { answers[i], errs[i] = volumeStatus(ctx, volume) })
	}
	asking.Wait()
	for i, err := range errs {
		if failures.Report(err); err == nil {
			statuses = append(statuses, answers[i])
		}
	}
	if len(statuses) == 0 {
		return failures.Err()
	}
	if err := o.print(env, statuses); err != nil || !o.check {
		return err
	}
	for _, status := range statuses {
		for _, problem := range status.Problems {
			failures.Report(format.Errorf(syscall.EUCLEAN, "volume %s: %s", format.Quote(status.Name), problem))
		}
	}
	return failures.Err()
}

func (o *statusOptions) print(env *cli.Env, statuses []llapi.Status) error {
	if o.json {
		return cli.PrintJSON(env.Stdout, convertAll(statuses, newStatusJSON))
	}
	for i, status := range statuses {
		if i > 0 {
			fmt.Fprintln(env.Stdout)
		}
		if err := printStatus(env.Stdout, status); err != nil {
			return err
		}
	}
	return nil
}

// chosenVolumes returns the volume that the user named, or else all. There is at least one.
func chosenVolumes(target llapi.Target, args []string) ([]llapi.Volume, error) {
	if target.Volume == "" && len(args) > 0 {
		target.Volume = args[0]
	}
	if target.Volume == "" && target.EnvVolume == "" {
		if volumes, err := llapi.Volumes(target.RuntimeDir); err != nil || len(volumes) > 0 {
			return volumes, err
		}
	}
	volume, err := llapi.Resolve(target)
	return []llapi.Volume{volume}, err
}

func volumeStatus(ctx context.Context, volume llapi.Volume) (llapi.Status, error) {
	client, err := llapi.Dial(volume)
	if err != nil {
		return llapi.Status{}, err
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	return client.Status(ctx)
}

func printStatus(out cli.Stream, s llapi.Status) error {
	if err := cli.PrintFields(out, statusFields(s)); err != nil || len(s.Feeds) == 0 {
		return err
	}
	fmt.Fprintln(out)
	return feedTable(s.Feeds).Print(out)
}

func statusFields(s llapi.Status) []cli.Field {
	mode := []string{s.Mode}
	if s.Sync {
		mode = append(mode, "sync")
	}
	if s.AuditRefusals {
		mode = append(mode, "audit-refusals")
	}
	log := cli.Bytes(s.LogBytes)
	if s.MaxLogBytes > 0 {
		log.Human += " of " + cli.FormatSize(s.MaxLogBytes)
	}
	fields := []cli.Field{{Key: "volume", Value: cli.Text(s.Name)}, {Key: "dir", Value: cli.Text(s.Dir)}}
	if s.Backing != "" {
		fields = append(fields, cli.Field{Key: "backing", Value: cli.Text(s.Backing)})
	}
	fields = append(fields, []cli.Field{
		{Key: "mode", Value: cli.List(mode)},
		{Key: "pid", Value: cli.Text(strconv.FormatUint(uint64(s.PID), 10))},
		{Key: "started", Value: cli.Age(s.Started)},
		{Key: "records", Value: cli.Count(s.Records)},
		{Key: "operations", Value: operationsCell(s)},
		{Key: "commits", Value: cli.Count(s.Commits)},
		{Key: "commit_time", Value: commitTimeCell(s)},
		{Key: "aborts", Value: lossCell(s.Aborts)},
		{Key: "log", Value: log},
		{Key: "filesets", Value: cli.Count(uint64(s.Filesets))},
		{Key: "feeds", Value: cli.Count(uint64(len(s.Feeds)))},
	}...)
	if s.Metrics != "" {
		fields = append(fields, cli.Field{Key: "metrics", Value: cli.Text("http://" + s.Metrics + "/metrics")})
	}
	if s.Cluster != "" {
		fields = append(fields, cli.Field{Key: "cluster", Value: cli.Text(s.Cluster)})
	}
	fields = append(fields, systemFields(s)...)
	for _, problem := range s.Problems {
		fields = append(fields, cli.Field{Key: "problem", Value: cli.Text(problem).Styled(cli.Bad)})
	}
	for _, notice := range s.Notices {
		when, text := cli.Age(notice.Time), cli.Text(notice.Text).Plain
		fields = append(fields, cli.Field{Key: "notice", Value: cli.Cell{
			Human: when.Human + ": " + text, Plain: when.Plain + " " + text, Style: cli.Warning,
		}})
	}
	return fields
}

// systemFields name the server's program and kernel, and each feature that the kernel lacks.
func systemFields(s llapi.Status) []cli.Field {
	if s.Kernel.Release == "" {
		return nil
	}
	fields := []cli.Field{{Key: "version", Value: cli.Text(s.Version)}, {Key: "kernel", Value: cli.Text(s.Kernel.Release)}}
	for _, f := range s.Kernel.Features {
		if !f.Present {
			cell := cli.Text(f.Name)
			cell.Human = cli.Text(fmt.Sprintf("%s (Linux %s), so %s", f.Name, f.Since, f.Without)).Human
			fields = append(fields, cli.Field{Key: "kernel_lacks", Value: cell})
		}
	}
	return fields
}

// operationsCell lists the types of which any were recorded.
func operationsCell(s llapi.Status) cli.Cell {
	var counts []string
	for t, n := range s.RecordsByType {
		if n > 0 {
			counts = append(counts, fmt.Sprintf("%v=%d", format.Type(t), n))
		}
	}
	return cli.List(counts)
}

// commitTimeCell shows the mean, in seconds for a pipe.
func commitTimeCell(s llapi.Status) cli.Cell {
	mean := (s.CommitTime / time.Duration(max(s.Commits, 1))).Round(time.Microsecond)
	return cli.Cell{Human: mean.String() + " on average", Plain: strconv.FormatFloat(mean.Seconds(), 'f', 6, 64)}
}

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
		Operations: operations, Commits: s.Commits, CommitSeconds: s.CommitTime.Seconds(), Aborts: s.Aborts, Metrics: s.Metrics, Cluster: s.Cluster,
		Version: s.Version, Kernel: newKernelJSON(s.Kernel),
		Filesets: s.Filesets, Feeds: convertAll(s.Feeds, newFeedJSON), Problems: orEmpty(s.Problems),
		Notices: convertAll(s.Notices, func(n llapi.Notice) noticeJSON { return noticeJSON{timeJSON(n.Time), n.Text} }),
	}
}

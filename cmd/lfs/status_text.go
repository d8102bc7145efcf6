package main

import (
	"fmt"
	"strconv"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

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
		when := cli.Age(notice.Time)
		text := cli.Text(notice.Text).Plain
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
			cell.Human = cli.Text(fmt.Sprintf("%s (Linux %s), so %s", f.Name, f.Since, f.Without)).Plain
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

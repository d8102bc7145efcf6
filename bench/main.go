// Bench measures llfeed beside its peers on a scratch ext4, and prints Markdown tables.
// `make bench` runs it; docs/performance.md explains the figures.
//
// A subject is something that watches a directory, and a workload is what is timed there. The
// rig is the file system that all of them run on: a loop device that bench makes and removes.
// A time for llfeed counts only if its consumer has had every entry.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"regexp"
	"syscall"
)

type options struct {
	bin, before, chart string
	rounds             int
	subjects, workload *regexp.Regexp
	parts              *regexp.Regexp
}

func pattern(name, usage string, to **regexp.Regexp) {
	*to = regexp.MustCompile("")
	flag.Func(name, usage, func(s string) (err error) {
		*to, err = regexp.Compile(s)
		return err
	})
}

func main() {
	if len(os.Args) == 4 && os.Args[1] == churnRole {
		exit(churnChild(os.Args[2], os.Args[3]))
	}
	if len(os.Args) == 3 && os.Args[1] == fanotifyRole {
		exit(fanotifyChild(os.Args[2]))
	}
	var o options
	flag.StringVar(&o.bin, "bin", "bin", "the directory with lfs, feedcat and drain")
	flag.StringVar(&o.before, "before", "", "also measure the lfs and feedcat in this `directory`, and compare")
	flag.StringVar(&o.chart, "chart", "", "draw the chart into this SVG `file`")
	flag.IntVar(&o.rounds, "rounds", 5, "how often to run each workload")
	pattern("parts", "run only the parts that match: peers, latency, backlog, scale", &o.parts)
	pattern("subjects", "compare only the subjects that match", &o.subjects)
	pattern("workloads", "run only the groups that match: tree, churn, data", &o.workload)
	flag.Parse()
	signal.Ignore(syscall.SIGPIPE) // A closed output must not skip the clean-up.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, &o)
	stop()
	exit(err)
}

func exit(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

func run(ctx context.Context, o *options) (err error) {
	r, err := newRig(ctx, o)
	defer func() { err = errors.Join(err, r.close()) }()
	if err != nil {
		return err
	}
	fmt.Println(r.hardware())
	for _, part := range []struct {
		name string
		run  func() error
	}{
		{name: "peers", run: r.comparePeers},
		{name: "latency", run: r.withBefore(r.measureLatency)},
		{name: "backlog", run: r.withBefore(r.measureBacklog)},
		{name: "scale", run: r.withBefore(r.measureScale)},
	} {
		if !o.parts.MatchString(part.name) {
			continue
		}
		if err := part.run(); err != nil {
			return fmt.Errorf("%s: %w", part.name, err)
		}
	}
	r.printTargets()
	return nil
}

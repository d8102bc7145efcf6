package main

import (
	"cmp"
	"context"
	"fmt"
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
			const hint = "--cluster asks the volume, which knows its broker"
			return cmp.Or(cli.NoURLs(args, hint), cli.Args("[DIR]")(cmd, args))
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
	failures := cli.Failures{Env: env}
	statuses := askAll(ctx, volumes, &failures)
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

// askAll returns the status of each volume that gives one. It asks all at once, so that
// several silent servers take no longer than one.
func askAll(ctx context.Context, volumes []llapi.Volume, failures *cli.Failures) (statuses []llapi.Status) {
	replies := make([]llapi.Status, len(volumes))
	errs := make([]error, len(volumes))
	var asking sync.WaitGroup
	for i, volume := range volumes {
		asking.Go(func() { replies[i], errs[i] = volumeStatus(ctx, volume) })
	}
	asking.Wait()
	for i, err := range errs {
		if err != nil {
			failures.Report(err)
			continue
		}
		statuses = append(statuses, replies[i])
	}
	return statuses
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

package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

func newClusterCommand(env *cli.Env) *cobra.Command {
	var ifExists bool
	forget := &cobra.Command{
		Use:   "forget SERVER",
		Short: "Take a volume that is gone off the cluster's list",
		Long: `A volume stays listed when it stops, and keeps the filesets that it uses from
being destroyed. This ends that, until it joins again. SERVER is its name,
HOST/NAME, or its UUID.`,
		Example: "  lfs cluster forget files7/data --if-exists",
		Args:    cli.Args("SERVER"),
		RunE: func(cmd *cobra.Command, args []string) error {
			client, err := env.Connect("")
			if err != nil {
				return err
			}
			defer client.Close()
			return forgive(ifExists, client.ServerForget(cmd.Context(), args[0]))
		},
	}
	forget.Flags().BoolVar(&ifExists, "if-exists", false, "succeed if it is not listed")
	return cli.Group(&cobra.Command{
		Use:   "cluster",
		Short: "Manage the volumes that share definitions",
		Long: `Volumes that are started with --cluster share the names of their filesets, and
the feeds made with 'lfs feed new --all-servers'.
'lfs status --cluster' lists them.`,
		Example: "  lfs cluster forget files7/data",
	}, forget)
}

type serverJSON struct {
	UUID      string        `json:"uuid"`
	Name      string        `json:"name"`
	Host      string        `json:"host"`
	Dir       string        `json:"dir"`
	DirBase64 []byte        `json:"dir_base64,omitempty"`
	Mode      string        `json:"mode"`
	State     string        `json:"state"`
	Silence   float64       `json:"silence"` // seconds
	Epoch     format.Epoch  `json:"epoch"`
	Feeds     []backlogJSON `json:"feeds"`
	Problems  []string      `json:"problems"`
}

type backlogJSON struct {
	Name    string  `json:"name"`
	Pending uint64  `json:"pending"`
	Age     float64 `json:"age"` // seconds
	Aborted bool    `json:"aborted"`
}

func newServerJSON(s llapi.Server) serverJSON {
	return serverJSON{
		s.UUID, s.Name, s.Host, s.Dir, cli.ExactBytes(s.Dir), s.Mode, s.State, s.Silence.Seconds(), s.Epoch,
		convertAll(s.Feeds, func(f llapi.Backlog) backlogJSON { return backlogJSON{f.Feed, f.Pending, f.Age.Seconds(), f.Aborted} }), orEmpty(s.Problems),
	}
}

// serversOf asks the first of the volumes that is in a cluster.
func serversOf(ctx context.Context, volumes []llapi.Volume) (servers []llapi.Server, err error) {
	var telling error
	for _, volume := range volumes {
		var client *llapi.Client
		if client, err = llapi.Dial(volume); err == nil {
			servers, err = client.Servers(ctx)
			client.Close()
		}
		if err == nil {
			return servers, nil
		}
		if telling == nil || errors.Is(telling, syscall.EDESTADDRREQ) {
			telling = err
		}
	}
	return nil, telling
}

// runCluster is lfs status --cluster.
func (o *statusOptions) runCluster(ctx context.Context, env *cli.Env, volumes []llapi.Volume) error {
	servers, err := serversOf(ctx, volumes)
	if err != nil {
		return err
	}
	if o.json {
		err = cli.PrintJSON(env.Stdout, convertAll(servers, newServerJSON))
	} else {
		err = serverTable(servers).Print(env.Stdout)
	}
	if err != nil || !o.check {
		return err
	}
	failures := cli.Failures{Env: env}
	for _, s := range servers {
		name := fmt.Sprintf("volume %s on %s", format.Quote(s.Name), format.Quote(s.Host))
		if s.State == "silent" {
			failures.Report(format.Errorf(syscall.ETIMEDOUT, "%s has been silent for %s", name, cli.FormatAge(s.Silence)))
		}
		for _, problem := range s.Problems {
			failures.Report(format.Errorf(syscall.EUCLEAN, "%s: %s", name, format.QuoteLine(problem)))
		}
	}
	return failures.Err()
}

func serverTable(servers []llapi.Server) *cli.Table {
	table := &cli.Table{Columns: []cli.Column{
		{Title: "HOST", Shrinks: true}, {Title: "VOLUME", Shrinks: true}, {Title: "STATE"}, {Title: "FEEDS", Right: true},
		{Title: "BACKLOG", Right: true}, {Title: "OLDEST", Right: true}, {Title: "PROBLEMS", Right: true},
	}}
	for _, s := range servers {
		var pending uint64
		var age time.Duration
		for _, f := range s.Feeds {
			pending, age = pending+f.Pending, max(age, f.Age+s.Silence)
		}
		state, oldest := cli.Text(s.State), cli.Text("")
		if s.State != "up" {
			state = state.Styled(cli.Bad)
		}
		if pending > 0 {
			oldest = cli.Cell{Human: cli.FormatAge(age), Plain: strconv.Itoa(int(age.Seconds()))}
		}
		table.Add(cli.Text(s.Host), cli.Text(s.Name), state, cli.Count(uint64(len(s.Feeds))), cli.Count(pending), oldest, lossCell(uint64(len(s.Problems))))
	}
	return table
}

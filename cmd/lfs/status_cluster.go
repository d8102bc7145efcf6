package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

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
		UUID: s.UUID, Name: s.Name, Host: s.Host, Dir: s.Dir, DirBase64: cli.ExactBytes(s.Dir),
		Mode: s.Mode, State: s.State, Silence: s.Silence.Seconds(), Epoch: s.Epoch,
		Feeds: convertAll(s.Feeds, newBacklogJSON), Problems: orEmpty(s.Problems),
	}
}

func newBacklogJSON(b llapi.Backlog) backlogJSON {
	return backlogJSON{Name: b.Feed, Pending: b.Pending, Age: b.Age.Seconds(), Aborted: b.Aborted}
}

// serversOf asks the first of the volumes that is in a cluster. If none answers, it prefers
// any other error to that of a volume which is in no cluster.
func serversOf(ctx context.Context, volumes []llapi.Volume) (servers []llapi.Server, err error) {
	var failure error
	for _, volume := range volumes {
		var client *llapi.Client
		if client, err = llapi.Dial(volume); err == nil {
			servers, err = client.Servers(ctx)
			client.Close()
		}
		if err == nil {
			return servers, nil
		}
		if failure == nil || errors.Is(failure, syscall.EDESTADDRREQ) {
			failure = err
		}
	}
	return nil, failure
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
			pending += f.Pending
			age = max(age, f.Age+s.Silence)
		}
		var oldest cli.Cell
		state := cli.Text(s.State)
		if s.State != "up" {
			state = state.Styled(cli.Bad)
		}
		if pending > 0 {
			oldest = cli.Cell{Human: cli.FormatAge(age), Plain: strconv.Itoa(int(age.Seconds()))}
		}
		table.Add(cli.Text(s.Host), cli.Text(s.Name), state, cli.Count(uint64(len(s.Feeds))),
			cli.Count(pending), oldest, lossCell(uint64(len(s.Problems))))
	}
	return table
}

package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
)

type llogListOptions struct{ inspectOptions }

func newLlogListCommand(env *cli.Env) *cobra.Command {
	var o llogListOptions
	cmd := &cobra.Command{
		Use:   "list [DIR]",
		Short: "List the logs in the catalog",
		Long: `List the logs, oldest first. In a pipe each has a line, split by tabs: its
number, file and time of creation, how many records it got and how many are not
cancelled, its length and the disk space that it takes.`,
		Example:    "  lfs llog list /srv/data",
		SuggestFor: []string{"ls"},
		Args:       cli.Args("[DIR]"),
		RunE:       func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args) },
	}
	o.addFlags(cmd)
	return cmd
}

type logJSON struct {
	Log     uint64 `json:"log"`
	File    string `json:"file"`
	Created string `json:"created"`
	Records uint32 `json:"records"`
	Live    uint32 `json:"live"`
	Size    uint64 `json:"size"`
	Used    uint64 `json:"used"`
}

func (o *llogListOptions) run(ctx context.Context, env *cli.Env, args []string) error {
	volume, err := o.open(env, args)
	if err != nil {
		return err
	}
	defer volume.Close()
	logs, err := volume.Logs(ctx)
	if err != nil {
		return err
	}
	if o.json {
		return cli.PrintJSON(env.Stdout, convertAll(logs, func(l format.LogInfo) logJSON {
			return logJSON{
				Log: l.ID, File: l.File, Created: timeJSON(l.Created),
				Records: l.Records, Live: l.Live, Size: l.Size, Used: l.Used,
			}
		}))
	}
	table := &cli.Table{Columns: []cli.Column{
		{Title: "LOG", Right: true}, {Title: "FILE"}, {Title: "CREATED"}, {Title: "RECORDS", Right: true},
		{Title: "LIVE", Right: true}, {Title: "SIZE", Right: true}, {Title: "USED", Right: true},
	}}
	for _, l := range logs {
		table.Add(cli.Cell{Plain: fmt.Sprint(l.ID)}, cli.Text(l.File), cli.Age(l.Created), cli.Count(uint64(l.Records)),
			cli.Count(uint64(l.Live)), cli.Bytes(l.Size), cli.Bytes(l.Used))
	}
	return table.Print(env.Stdout)
}

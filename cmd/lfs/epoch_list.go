package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type epochListOptions struct{ queryOptions }

func newEpochListCommand(env *cli.Env) *cobra.Command {
	var o epochListOptions
	cmd := &cobra.Command{
		Use:   "list",
		Short: "List the marks",
		Long: `List the marks, oldest first. In a pipe each has a line, split by tabs: its
name, epoch and time, and whether the undo of some fileset goes back to it.`,
		Example:    "  lfs epoch list --json",
		SuggestFor: []string{"ls"},
		Args:       cli.Args(),
		RunE:       func(cmd *cobra.Command, _ []string) error { return o.run(cmd.Context(), env) },
	}
	o.addFlags(cmd)
	return cmd
}

type markJSON struct {
	Name string `json:"name"`
	boundaryJSON
	Reachable bool `json:"reachable"`
}

func (o *epochListOptions) run(ctx context.Context, env *cli.Env) error {
	client, err := env.Connect("")
	if err != nil {
		return err
	}
	defer client.Close()
	marks, err := client.Marks(ctx)
	if err != nil {
		return err
	}
	if o.json {
		return cli.PrintJSON(env.Stdout, convertAll(marks, func(m llapi.Mark) markJSON {
			return markJSON{Name: m.Name, boundaryJSON: newBoundaryJSON(m.Boundary), Reachable: m.Reachable}
		}))
	}
	table := cli.Table{Columns: []cli.Column{
		{Title: "MARK", Shrinks: true}, {Title: "EPOCH"}, {Title: "SET"}, {Title: "REACHABLE"},
	}}
	for _, m := range marks {
		table.Add(cli.Text(m.Name), cli.Text(fmt.Sprint(m.Epoch)), cli.Age(m.Time), cli.YesNo(m.Reachable))
	}
	return printList(env, &table, "no marks yet; set one with 'lfs epoch mark NAME'")
}

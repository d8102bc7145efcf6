package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type undoListOptions struct{ queryOptions }

func newUndoListCommand(env *cli.Env) *cobra.Command {
	var o undoListOptions
	cmd := &cobra.Command{
		Use:   "list",
		Short: "Show how far back each fileset can go",
		Long: `List the filesets that have undo. In a pipe each has a line, split by tabs: its
name, the earliest time and epoch that it can go back to, the bytes that it
holds, and its --keep and --max-size.`,
		Example:    "  lfs undo list --json",
		SuggestFor: []string{"ls", "status"},
		Args:       cli.Args(),
		RunE:       func(cmd *cobra.Command, _ []string) error { return o.run(cmd.Context(), env) },
	}
	o.addFlags(cmd)
	return cmd
}

type undoJSON struct {
	Fileset string       `json:"fileset"`
	Horizon boundaryJSON `json:"horizon"`
	Bytes   uint64       `json:"bytes"`
	Keep    float64      `json:"keep"` // seconds
	MaxSize uint64       `json:"max_size"`
}

func (o *undoListOptions) run(ctx context.Context, env *cli.Env) error {
	client, err := env.Connect("")
	if err != nil {
		return err
	}
	defer client.Close()
	list, err := client.UndoList(ctx)
	if err != nil {
		return err
	}
	if o.json {
		return cli.PrintJSON(env.Stdout, convertAll(list, func(u llapi.UndoInfo) undoJSON {
			return undoJSON{
				Fileset: u.Fileset, Horizon: newBoundaryJSON(u.Horizon), Bytes: u.Bytes,
				Keep: u.Keep.Seconds(), MaxSize: u.MaxSize,
			}
		}))
	}
	table := cli.Table{Columns: []cli.Column{
		{Title: "FILESET", Shrinks: true}, {Title: "BACK TO"}, {Title: "EPOCH"},
		{Title: "SIZE", Right: true}, {Title: "KEEP", Right: true}, {Title: "MAX SIZE", Right: true},
	}}
	for _, u := range list {
		var keep, maxSize cli.Cell
		if u.Keep > 0 {
			keep = cli.Text(cli.FormatDuration(u.Keep))
		}
		if u.MaxSize > 0 {
			maxSize = cli.Bytes(u.MaxSize)
		}
		table.Add(cli.Text(u.Fileset), cli.Age(u.Horizon.Time), cli.Text(fmt.Sprint(u.Horizon.Epoch)),
			cli.Bytes(u.Bytes), keep, maxSize)
	}
	return printList(env, &table, "no fileset has undo; start it with 'lfs undo on FILESET'")
}

package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type filesetListOptions struct{ queryOptions }

func newFilesetListCommand(env *cli.Env) *cobra.Command {
	var o filesetListOptions
	cmd := &cobra.Command{
		Use:   "list",
		Short: "List the filesets",
		Long: `List the volume's filesets. In a pipe each has a line, split by tabs: its name,
the numbers of paths added and pruned, when it was created, and its feeds.`,
		Example:    "  lfs fileset list --json",
		SuggestFor: []string{"ls"},
		Args:       cli.Args(),
		RunE:       func(cmd *cobra.Command, _ []string) error { return o.run(cmd.Context(), env) },
	}
	o.addFlags(cmd)
	return cmd
}

func (o *filesetListOptions) run(ctx context.Context, env *cli.Env) error {
	client, err := env.Connect("")
	if err != nil {
		return err
	}
	defer client.Close()
	filesets, err := client.Filesets(ctx)
	if err != nil {
		return err
	}
	if o.json {
		return cli.PrintJSON(env.Stdout, convertAll(filesets, func(f llapi.FilesetInfo) filesetJSON {
			return newFilesetJSON(client.Volume(), f)
		}))
	}
	table := cli.Table{Columns: []cli.Column{
		{Title: "FILESET", Shrinks: true}, {Title: "INCLUDED", Right: true}, {Title: "PRUNED", Right: true},
		{Title: "CREATED"}, {Title: "FEEDS", Shrinks: true},
	}}
	for _, f := range filesets {
		table.Add(cli.Text(f.Name), cli.Count(f.Included), cli.Count(f.Pruned), cli.Age(f.Created), cli.List(f.Feeds))
	}
	return printList(env, &table, "no filesets yet; create one with 'lfs fileset new NAME PATH'")
}

package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type filesetGetinfoOptions struct{ queryOptions }

func newFilesetGetinfoCommand(env *cli.Env) *cobra.Command {
	var o filesetGetinfoOptions
	cmd := &cobra.Command{
		Use:   "getinfo NAME",
		Short: "Describe a fileset and its members",
		Long: `Describe a fileset, then list each path that was added or pruned, where it is
now. A path whose file has been deleted is shown as missing.`,
		Example:    "  lfs fileset getinfo projects",
		SuggestFor: []string{"info", "show", "status"},
		Args:       cli.Args("NAME"),
		RunE:       func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args[0]) },
	}
	o.addFlags(cmd)
	return cmd
}

func (o *filesetGetinfoOptions) run(ctx context.Context, env *cli.Env, name string) error {
	client, err := env.Connect("")
	if err != nil {
		return err
	}
	defer client.Close()
	done := cli.Progress(env.Stderr, "Finding the members")
	fileset, err := client.FilesetInfo(ctx, name)
	done()
	if err != nil {
		return cli.SuggestFileset(ctx, client, name, err)
	}
	if !o.json {
		return printFileset(env.Stdout, client.Volume(), fileset)
	}
	result := newFilesetJSON(client.Volume(), fileset)
	result.Members = convertAll(fileset.Members, func(m llapi.Member) memberJSON {
		return memberJSON{pathJSON: newPathJSON(m.Path), FID: m.FID, Pruned: m.Pruned, Missing: m.Missing}
	})
	return cli.PrintJSON(env.Stdout, result)
}

func printFileset(out cli.Stream, volume llapi.Volume, f llapi.FilesetInfo) error {
	err := cli.PrintFields(out, []cli.Field{
		{Key: "name", Value: cli.Text(f.Name)},
		{Key: "volume", Value: cli.Text(volume.Name)},
		{Key: "created", Value: cli.Age(f.Created)},
		{Key: "included", Value: cli.Count(f.Included)},
		{Key: "pruned", Value: cli.Count(f.Pruned)},
		{Key: "feeds", Value: cli.List(f.Feeds)},
	})
	if err != nil || len(f.Members) == 0 {
		return err
	}
	table := cli.Table{Columns: []cli.Column{{Title: "MEMBER"}, {Title: "FID"}, {Title: "PATH", Shrinks: true}}}
	for _, m := range f.Members {
		state := cli.Text("included")
		if m.Pruned {
			state = cli.Text("pruned").Styled(cli.Faint)
		}
		if m.Missing {
			state = cli.Text(state.Plain + ",missing").Styled(cli.Warning)
		}
		table.Add(state, cli.Text(m.FID.String()), cli.Text(m.Path))
	}
	fmt.Fprintln(out)
	return table.Print(out)
}

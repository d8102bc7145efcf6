package main

import (
	"cmp"
	"encoding/json"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/sink/command"
	"github.com/llfeed/llfeed/llapi"
)

type feedAsideOptions struct {
	queryOptions
	state string
}

type asideJSON struct {
	Entry    json.RawMessage `json:"entry"`
	Time     string          `json:"time"`
	Attempts int             `json:"attempts"`
	Error    string          `json:"error"`
	File     string          `json:"file"`
}

func newFeedAsideCommand(env *cli.Env) *cobra.Command {
	var o feedAsideOptions
	cmd := &cobra.Command{
		Use:   "aside FEED",
		Short: "List the entries that 'lfs feed run' has set aside",
		Long: `List the entries whose command failed too often. In a pipe each has a line,
split by tabs: its number and type, when it was set aside, the attempts, the
last error and the path.

'lfs feed run --retry-aside' runs them again. To give one up, remove the file
that --json names.`,
		Example: "  lfs feed aside incoming",
		Args:    cli.Args("FEED"),
		RunE:    func(_ *cobra.Command, args []string) error { return o.run(env, args[0]) },
	}
	addStateFlag(cmd, &o.state)
	o.addFlags(cmd)
	return cmd
}

func addStateFlag(cmd *cobra.Command, dir *string) {
	cmd.Flags().StringVar(dir, "state", "",
		"set-aside entries are in `DIR` (default /var/lib/lfs for root, else ~/.local/state/lfs)")
}

func stateDir(flag string) string { return cmp.Or(flag, command.DefaultStateDir()) }

func (o *feedAsideOptions) run(env *cli.Env, feed string) error {
	volume, name, err := llapi.ResolveFeed(env.Target, feed)
	if err != nil {
		return err
	}
	state, err := command.StateOf(stateDir(o.state), volume.Name, name)
	if err != nil {
		return err
	}
	records, err := state.SetAside()
	if err != nil {
		return err
	}
	if o.json {
		return cli.PrintJSON(env.Stdout, convertAll(records, func(r command.Record) asideJSON {
			return asideJSON{
				Entry: r.Entry.AppendJSON(nil, volume.Name, name), Time: timeJSON(r.Time),
				Attempts: r.Attempts, Error: r.Error, File: r.File,
			}
		}))
	}
	table := &cli.Table{Columns: []cli.Column{
		{Title: "ENTRY", Right: true}, {Title: "TYPE"}, {Title: "SET ASIDE"}, {Title: "ATTEMPTS", Right: true},
		{Title: "ERROR", Shrinks: true}, {Title: "PATH"},
	}}
	for _, r := range records {
		table.Add(cli.Count(uint64(r.Entry.Seq)), cli.Text(r.Entry.Type.String()), cli.Age(r.Time),
			cli.Count(uint64(r.Attempts)), cli.Text(r.Error), cli.Text(r.Entry.Path))
	}
	return printList(env, table, "no entries are set aside")
}

package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type replicaAddOptions struct{ llapi.ReplicaOptions }

func newReplicaAddCommand(env *cli.Env) *cobra.Command {
	var o replicaAddOptions
	cmd := &cobra.Command{
		Use:   "add NAME --fileset FILESET",
		Short: "Invite a replica, and print its join token",
		Long: `Print a token with which one volume can become a replica of a fileset, or of the
whole volume with GLOBAL. The token works once. Until then, whoever has it can
read the fileset, so keep it as you would a password.

Changes are sent at each pause in them, but no sooner than --interval after the
last batch, and however busy the volume is, in time for --max-lag. Opening a
changed file on the replica, and 'lfs replica wait', send them at once.

With --if-not-exists, a replica that has joined is left alone and nothing is
printed, and one that has not gets a new token in place of its old one.`,
		Example: `  (umask 077; lfs replica add backup --fileset GLOBAL >backup.token)
  lfs replica add laptop --fileset projects --writable \
    --address files.example.org:7988`,
		SuggestFor:        []string{"new", "create", "invite"},
		Args:              cli.Args("NAME"),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE:              func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args[0]) },
	}
	flags := cmd.Flags()
	flags.StringVar(&o.Fileset, "fileset", "", "let it follow this `FILESET`")
	flags.Var(cli.Duration(&o.Interval), "interval", "leave at least this long between batches")
	flags.Var(cli.Duration(&o.MaxLag), "max-lag",
		"let no change wait longer than this\n(default: 30s, or twice --interval)")
	flags.BoolVar(&o.Writable, "writable", false, "let it take the permit, and so write the fileset")
	flags.StringVar(&o.Address, "address", "", "it reaches this volume at `HOST:PORT`\n(default: as given to --listen)")
	flags.BoolVar(&o.IfNotExists, "if-not-exists", false, "succeed if the replica exists")
	return cmd
}

func (o *replicaAddOptions) run(ctx context.Context, env *cli.Env, name string) error {
	if o.Fileset == "" {
		return cli.Usagef("missing --fileset; %s is the whole volume", format.Global)
	}
	client, err := env.Connect("")
	if err != nil {
		return err
	}
	defer client.Close()
	token, err := client.ReplicaAdd(ctx, name, o.ReplicaOptions)
	if err != nil || token == "" {
		return cli.SuggestFileset(ctx, client, o.Fileset, err)
	}
	if _, err = fmt.Fprintln(env.Stdout, token); err == nil && env.Stdout.Terminal {
		env.Notef("save that in a file on the other host, and run 'lfs mount DIR --join FILE' there")
	}
	return err
}

package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

const defaultKeep = 7 * 24 * time.Hour

type undoOnOptions struct {
	limits      llapi.UndoLimits
	ifNotExists bool
}

func newUndoOnCommand(env *cli.Env) *cobra.Command {
	o := undoOnOptions{limits: llapi.UndoLimits{Keep: defaultKeep}}
	cmd := &cobra.Command{
		Use:   "on FILESET",
		Short: "Start to keep undo for a fileset",
		Long: `Start to keep undo for a fileset, or for the whole volume with GLOBAL. For a
fileset that has undo, set both limits anew. A limit of 0 is none. The oldest
undo is dropped first, at a limit or when the disk is short of space.`,
		Example: `  lfs undo on GLOBAL
  lfs undo on projects --keep 2d --max-size 50G`,
		SuggestFor: []string{"enable", "start"},
		Args:       cli.Args("FILESET"),
		RunE:       func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args[0]) },
	}
	cmd.Flags().Var(cli.Duration(&o.limits.Keep), "keep", "keep a change's undo this long")
	cmd.Flags().Var(cli.Size(&o.limits.MaxSize), "max-size", "keep at most this much")
	cmd.Flags().BoolVar(&o.ifNotExists, "if-not-exists", false, "if the fileset has undo, leave its limits alone")
	return cmd
}

func (o *undoOnOptions) run(ctx context.Context, env *cli.Env, fileset string) error {
	client, err := env.Connect("")
	if err != nil {
		return err
	}
	defer client.Close()
	on := client.UndoOn
	if o.ifNotExists {
		on = client.UndoEnsure
	}
	return cli.SuggestFileset(ctx, client, fileset, on(ctx, fileset, o.limits))
}

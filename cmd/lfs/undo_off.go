package main

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
)

type undoOffOptions struct {
	ifExists bool
}

func newUndoOffCommand(env *cli.Env) *cobra.Command {
	var o undoOffOptions
	cmd := &cobra.Command{
		Use:        "off FILESET",
		Short:      "Discard a fileset's undo, and keep no more",
		Long:       "Discard a fileset's undo and free its space. Earlier changes become final.",
		Example:    "  lfs undo off projects --if-exists",
		SuggestFor: []string{"disable", "stop"},
		Args:       cli.Args("FILESET"),
		RunE:       func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args[0]) },
	}
	cmd.Flags().BoolVar(&o.ifExists, "if-exists", false, "succeed if the fileset has no undo")
	return cmd
}

func (o *undoOffOptions) run(ctx context.Context, env *cli.Env, fileset string) error {
	client, err := env.Connect("")
	if err != nil {
		return err
	}
	defer client.Close()
	done := cli.Progress(env.Stderr, "freeing the space")
	err = ignoreMissing(o.ifExists, client.UndoOff(ctx, fileset))
	done()
	if !errors.Is(err, syscall.ENOENT) {
		return err
	}
	if names := cli.FilesetNames(ctx, client); !slices.Contains(names, fileset) {
		return cli.Suggest(err, fileset, names)
	}
	return err
}

package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
)

type filesetDestroyOptions struct {
	ifExists bool
}

func newFilesetDestroyCommand(env *cli.Env) *cobra.Command {
	var o filesetDestroyOptions
	cmd := &cobra.Command{
		Use:   "destroy NAME",
		Short: "Forget a fileset",
		Long: `Forget a fileset; its files stay. One that is in use is refused with EBUSY. In a
cluster it ends on every volume, and none may be using it.`,
		Example:    "  lfs fileset destroy projects --if-exists",
		SuggestFor: []string{"delete"},
		Args:       cli.Args("NAME"),
		RunE:       func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args[0]) },
	}
	cmd.Flags().BoolVar(&o.ifExists, "if-exists", false, "succeed if there is no such fileset")
	return cmd
}

func (o *filesetDestroyOptions) run(ctx context.Context, env *cli.Env, name string) error {
	client, err := env.Connect("")
	if err != nil {
		return err
	}
	defer client.Close()
	err = ignoreMissing(o.ifExists, client.FilesetDestroy(ctx, name))
	return cli.SuggestFileset(ctx, client, name, err)
}

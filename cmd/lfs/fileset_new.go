package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type filesetNewOptions struct {
	paths       pathOptions
	ifNotExists bool
}

func newFilesetNewCommand(env *cli.Env) *cobra.Command {
	var o filesetNewOptions
	cmd := &cobra.Command{
		Use:        "new NAME [PATH...]",
		Short:      "Create a fileset",
		Long:       "Create a fileset, and add the paths to it.\n\n" + pathListHelp,
		Example:    "  lfs fileset new projects /srv/data/projects --if-not-exists",
		SuggestFor: []string{"create", "make"},
		Args:       cli.Args("NAME", "[PATH...]"),
		RunE:       func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args[0], args[1:]) },
	}
	o.paths.addFlags(cmd)
	cmd.Flags().BoolVar(&o.ifNotExists, "if-not-exists", false, "if the fileset exists, just add the paths")
	return cmd
}

func (o *filesetNewOptions) run(ctx context.Context, env *cli.Env, name string, paths []string) error {
	if err := format.CheckName("fileset", name); err != nil {
		return err
	}
	create := (*llapi.Client).FilesetNew
	if o.ifNotExists {
		create = (*llapi.Client).FilesetEnsure
	}
	return o.paths.apply(ctx, env, create, name, paths)
}

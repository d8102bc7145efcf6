package main

import (
	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
)

func newClusterCommand(env *cli.Env) *cobra.Command {
	var ifExists bool
	forget := &cobra.Command{
		Use:   "forget SERVER",
		Short: "Take a volume that is gone off the cluster's list",
		Long: `A volume stays listed when it stops, and keeps the filesets that it uses from
being destroyed. This ends that, until it joins again. SERVER is its name,
HOST/NAME, or its UUID.`,
		Example: "  lfs cluster forget files7/data --if-exists",
		Args:    cli.Args("SERVER"),
		RunE: func(cmd *cobra.Command, args []string) error {
			client, err := env.Connect("")
			if err != nil {
				return err
			}
			defer client.Close()
			return ignoreMissing(ifExists, client.ServerForget(cmd.Context(), args[0]))
		},
	}
	forget.Flags().BoolVar(&ifExists, "if-exists", false, "succeed if it is not listed")
	return cli.Group(&cobra.Command{
		Use:   "cluster",
		Short: "Manage the volumes that share definitions",
		Long: `Volumes that are started with --cluster share the names of their filesets, and
the feeds made with 'lfs feed new --all-servers'.
'lfs status --cluster' lists them.`,
		Example: "  lfs cluster forget files7/data",
	}, forget)
}

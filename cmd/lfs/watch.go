package main

import (
	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/volume"
)

func newWatchCommand(env *cli.Env) *cobra.Command {
	o := serveOptions{config: volume.Config{Mode: volume.ModeWatch}}
	cmd := &cobra.Command{
		Use:   "watch DIR",
		Short: "Record a directory's changes without a mount",
		Long: `Record what happens in DIR from the kernel's notifications, at close to native
speed. DIR may be in use. The command returns once the volume is ready, and its
server goes on in the background until 'lfs umount'.

It needs Linux 5.9. Before 5.17 some entries lack a FID or a user, and more are
flagged as uncertain; 'lfs status' names what the kernel lacks.

DIR keeps working should the server die or fall behind; feeds then get a gap and
a rescan. Entries have less detail than those of 'lfs mount', which is also
needed for FF_ERR, undo and replicas. Filesets and feeds carry over between the
two.`,
		Example: `  lfs watch /srv/data
  lfs watch /home --name homes --state /var/lib/llfeed/homes`,
		Args: cli.Args("DIR"),
		RunE: func(_ *cobra.Command, args []string) error { return o.run(env, args[0]) },
	}
	o.addFlags(cmd)
	cmd.Flags().BoolVar(&o.config.Force, "force", false, "start even if DIR has btrfs subvolumes below it")
	for _, name := range []string{"listen", "join", "master"} { // They are there to be refused with the reason.
		cmd.Flags().Lookup(name).Hidden = true
	}
	return cmd
}

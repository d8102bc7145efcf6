package main

import (
	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/volume"
)

func newMountCommand(env *cli.Env) *cobra.Command {
	o := serveOptions{config: volume.Config{Mode: volume.ModeMount}}
	cmd := &cobra.Command{
		Use:   "mount DIR",
		Short: "Mount a recording layer over a directory",
		Long: `Mount a layer over DIR that records each operation before it happens. The files
stay where they are, as ordinary files. The command returns once the volume is
ready, and its server goes on in the background.

Should the server die, DIR is unreachable, so nothing goes unrecorded; run the
same command again. The start is refused while a process, a container, another
mount or an NFS export could reach the files around the mount. 'lfs status'
names any that --force lets pass, or that comes later.

A volume that was joined with --join stays a replica, with or without that flag,
until 'lfs replica promote'. DIR must be empty when it joins.`,
		Example: `  lfs mount /srv/data
  lfs mount /srv/data --audit-refusals --admin-group auditors
  lfs mount /srv/data --listen :7988
  lfs mount /srv/copy --join backup.token`,
		Args: cli.Args("DIR"),
		RunE: func(_ *cobra.Command, args []string) error { return o.run(env, args[0]) },
	}
	o.addFlags(cmd)
	flags := cmd.Flags()
	flags.StringVar(&o.config.Backing, "backing", "", "show the files of this `DIR` instead")
	flags.BoolVar(&o.config.Sync, "sync", false, "sync the log before each operation")
	flags.BoolVar(&o.config.Audit, "audit-refusals", false, "see refused requests too, for FF_ERR")
	flags.BoolVar(&o.config.Force, "force", false, "mount even if some access would go unrecorded")
	flags.StringVar(&o.config.Context, "context", "", "give all files this SELinux `LABEL`")
	return cmd
}

package main

import (
	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
)

func newRootCommand(env *cli.Env) *cobra.Command {
	root := cli.Group(&cobra.Command{
		Use:   "lfs",
		Short: "Record what happens in a directory, and read it through feeds",
		Long: `lfs keeps a durable log of what happens to the files in a directory, the volume.
A fileset names a part of the volume, and a feed delivers a fileset's events.

A command acts on the volume given by --volume, else by its path argument, else
by LFS_VOLUME, else by the working directory, else on the only one running.
The exit status is the errno, or 4 for wrong usage. A command gives up, with
110, on a server that shows no sign of life for 10 s.`,
		Example: `  lfs mount /srv/data
  lfs fileset new incoming /srv/data/incoming
  lfs feed new incoming --abort-size 0
  feedcat incoming`,
	})
	root.PersistentFlags().StringVar(&env.Target.Volume, "volume", "", "act on the volume with this `NAME|PATH`")

	addSection(root, "Volumes",
		withIfNotServed(env, newMountCommand(env)),
		withIfNotServed(env, newWatchCommand(env)),
		newRestartCommand(env),
		newUmountCommand(env),
		newStatusCommand(env),
	)
	addSection(root, "Filesets and feeds",
		newFilesetCommand(env),
		newFeedCommand(env),
	)
	addSection(root, "Paths and FIDs",
		newPath2FIDCommand(env),
		newFID2PathCommand(env),
		newFID2FileCommand(env),
	)
	addSection(root, "Delivery",
		newSinkCommand(env),
	)
	addSection(root, "Undo",
		newUndoCommand(env),
		newEpochCommand(env),
		newRollbackCommand(env),
	)
	addSection(root, "Replicas",
		newReplicaCommand(env),
		newPermitCommand(env),
		newGetsomCommand(env),
	)
	addSection(root, "Several servers",
		newClusterCommand(env),
		newMvCommand(env),
	)
	addSection(root, "Lustre's changelog",
		newChangelogCommand(env),
		newChangelogClearCommand(env),
		newChangelogRegisterCommand(env),
		newChangelogDeregisterCommand(env),
	)
	addSection(root, "Inspection",
		newCheckCommand(env),
		newLlogCommand(env),
	)
	root.AddCommand(newUnitCommand(env))
	return root
}

// addSection adds commands that help lists under one title.
func addSection(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
	for _, cmd := range commands {
		cmd.GroupID = title
		root.AddCommand(cmd)
	}
}

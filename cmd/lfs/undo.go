package main

import (
	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

func newUndoCommand(env *cli.Env) *cobra.Command {
	return cli.Group(&cobra.Command{
		Use:   "undo",
		Short: "Keep what changes destroy, for 'lfs rollback'",
		Long: `While a fileset has undo, the volume keeps its deleted files, overwritten data
and old attributes, so that 'lfs rollback' can put them back. It takes
'lfs mount'.`,
		Example: `  lfs undo on projects --keep 2d --max-size 50G
  lfs undo list`,
	}, newUndoOnCommand(env), newUndoOffCommand(env), newUndoListCommand(env))
}

type boundaryJSON struct {
	Epoch format.Epoch `json:"epoch"`
	Time  string       `json:"time"`
}

func newBoundaryJSON(b llapi.Boundary) boundaryJSON {
	return boundaryJSON{Epoch: b.Epoch, Time: timeJSON(b.Time)}
}

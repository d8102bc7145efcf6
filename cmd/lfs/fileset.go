package main

import (
	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

func newFilesetCommand(env *cli.Env) *cobra.Command {
	return cli.Group(&cobra.Command{
		Use:   "fileset",
		Short: "Name sets of files and directories",
		Long: `A fileset is a named set of files and directory trees, which feeds report on.
Members stay members when they are renamed, and filesets may overlap. The
fileset GLOBAL always exists and holds the whole volume.`,
		Example: `  lfs fileset new projects /srv/data/projects
  lfs fileset remove projects /srv/data/projects/scratch
  lfs fileset getinfo projects`,
	},
		newFilesetNewCommand(env),
		newFilesetAddCommand(env),
		newFilesetRemoveCommand(env),
		newFilesetDestroyCommand(env),
		newFilesetGetinfoCommand(env),
		newFilesetListCommand(env),
	)
}

type filesetJSON struct {
	Name     string       `json:"name"`
	Volume   string       `json:"volume"`
	ID       uint32       `json:"id"`
	Created  string       `json:"created,omitempty"`
	Included uint64       `json:"included"`
	Pruned   uint64       `json:"pruned"`
	Feeds    []string     `json:"feeds"`
	Members  []memberJSON `json:"members,omitzero"` // getinfo only
}

type memberJSON struct {
	pathJSON
	FID     format.FID `json:"fid"`
	Pruned  bool       `json:"pruned"`
	Missing bool       `json:"missing"`
}

func newFilesetJSON(volume llapi.Volume, f llapi.FilesetInfo) filesetJSON {
	return filesetJSON{
		Name: f.Name, Volume: volume.Name, ID: f.ID, Created: timeJSON(f.Created),
		Included: f.Included, Pruned: f.Pruned, Feeds: orEmpty(f.Feeds),
	}
}

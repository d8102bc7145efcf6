package main

import (
	"os"
	"path/filepath"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/daemon"
	"github.com/llfeed/llfeed/internal/volume"
)

func main() {
	switch name := filepath.Base(os.Args[0]); {
	case daemon.OnTrial():
		exitWith(daemon.StandTrial(volume.StandTrial))
	case daemon.IsSuccessor():
		exitWith(takeOver())
	case name == mountHelper:
		cli.Main(mountHelper, newMountHelperCommand)
	case name == generator:
		cli.Main(generator, newGeneratorCommand)
	default:
		cli.Main("lfs", newRootCommand)
	}
}

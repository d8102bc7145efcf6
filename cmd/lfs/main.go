// Lfs records what happens in a directory, and manages its filesets and feeds.
package main

import (
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
)

func main() {
	switch filepath.Base(os.Args[0]) {
	case mountHelper:
		cli.Main(mountHelper, newMountHelperCommand)
	case generator:
		cli.Main(generator, newGeneratorCommand)
	default:
		cli.Main("lfs", newProgram)
	}
}

func newProgram(env *cli.Env) *cobra.Command { return makeRepeatable(newRootCommand(env), env) }

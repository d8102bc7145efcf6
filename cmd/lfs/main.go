// Lfs records what happens in a directory, and manages its filesets and feeds.
package main

import "github.com/llfeed/llfeed/internal/cli"

func main() { cli.Main("lfs", newRootCommand) }

// Feedcat prints the entries of feeds, as text or JSON.
package main

import "github.com/llfeed/llfeed/internal/cli"

func main() { cli.Main("feedcat", newRootCommand) }

// Feedcat prints the entries of feeds, as text or JSON.
package main

import (
	"os"
	"runtime/debug"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/rpc"
)

func main() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(400) // Little is live, so the default would collect every few batches.
	}
	rpc.PoolBatchBuffers()
	cli.Main("feedcat", newRootCommand)
}

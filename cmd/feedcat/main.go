// Feedcat prints the entries of feeds, as text or JSON.
//
// It copies from a source to an outlet. The source is a pump, which merges feeds of this host,
// or a broker's combined stream. The outlet is standard output or an outputFile. Either source
// acknowledges an entry only after its line has been written, so a crash repeats entries and
// loses none.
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

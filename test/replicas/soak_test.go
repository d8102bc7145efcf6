//go:build soak

package replicas

import (
	"testing"

	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

func TestSoakReplicasAndPermits(t *testing.T) {
	t.Run("replicas", func(t *testing.T) { harness.EachSeed(t, harness.Seeds(2, 6), playReplicas) })
	t.Run("permits", func(t *testing.T) { harness.EachSeed(t, harness.Seeds(2, 6), playPermits) })
}

// It has to outwait the longest pause between a replica's tries.
func TestSoakAStuckReplicaThatLeavesIsDisconnected(t *testing.T) {
	t.Parallel()
	m, evicted, holder := evictedBehindAnother(t)
	evicted.wire.cut()
	holder.Lfs("permit", "release").OK()
	harness.WaitFor(t, "the master to miss it", func() bool { return evicted.seen().State == llapi.ReplicaDisconnected })
	wantText(t, "status", m.problems(), "it is not connected, and was evicted")
	evicted.wire.reconnect()
	evicted.handsBack()
	harness.Equal(t, "its work", m.Read("f"), "one\ntwo\n")
}

package undo

import (
	"fmt"
	"math/rand/v2"
	"os"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

// Requests that a rollback holds off go on in a tree that is no longer the one they met.
func TestRollbacksAmongBusyWriters(t *testing.T) {
	t.Parallel()
	harness.EachSeed(t, []uint64{1, 2114128319351784712}, rollBackAmongBusyWriters)
}

func rollBackAmongBusyWriters(t *testing.T, seed uint64) {
	const writers, rollbacks = 3, 12
	v := start(t, on(t, harness.Ext4), ":")
	feed := v.NewFeed(format.Global, "--mask", "replicate")
	v.sh("mkdir a b; touch {a,b}/{a,b}; mkdir a/c")
	before := v.mark("m")
	var steps atomic.Int64
	var stop atomic.Bool
	harness.Together(t, writers+1, func(worker int) (err error) {
		if worker > 0 {
			for random := rand.New(rand.NewPCG(seed, uint64(worker))); !stop.Load(); steps.Add(1) {
				churn(v, random)
			}
			return nil
		}
		defer stop.Store(true)
		for i := 0; i < rollbacks && err == nil; i++ {
			next := steps.Load() + 60
			harness.WaitFor(t, "the writers", func() bool { return steps.Load() > next })
			_, err = v.Client().Rollback(harness.Context(t), llapi.AtMark("m"), llapi.RollbackOptions{})
		}
		return err
	})
	v.restores("m", before)
	v.WantReplay(v.Drain(feed))
}

// churn ignores errors, as the names are drawn blind.
func churn(v *volume, random *rand.Rand) {
	name := func() string {
		path := fmt.Sprintf("%c/%c/%c", 'a'+random.IntN(3), 'a'+random.IntN(3), 'a'+random.IntN(3))
		return v.Path(path[:[]int{1, 3, 3, 3, 5}[random.IntN(5)]])
	}
	switch random.IntN(7) {
	case 0:
		_ = harness.Append(name(), "text")
	case 1:
		_ = os.Mkdir(name(), 0o755)
	case 2:
		_ = os.Remove(name())
	case 3, 4:
		_ = unix.Rename(name(), name())
	case 5:
		_ = os.Link(name(), name())
	case 6:
		_ = os.Truncate(name(), random.Int64N(9))
	}
}

package cluster

import (
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// To a volume that has heard of an epoch an hour ahead, its clock has gone back by an hour.
func TestEpochsFollowCauseAndEffect(t *testing.T) {
	t.Parallel()
	b := newBrokers(t, 1, "")
	from, to := twoVolumes(t, harness.Options{Flags: []string{"--cluster", b.url()}}, harness.Options{Flags: []string{"--listen", "127.0.0.1:0"}})
	replica := harness.New(t, harness.Options{Name: "replica", Beside: from})
	token := replica.Outside + "/token"
	harness.Check(t, os.WriteFile(token, []byte(to.Lfs("replica", "add", "r", "--fileset", format.Global).OK().Stdout), 0o600))
	replica.Flags = []string{"--join", token}
	replica.Start()
	replica.NewFeed(format.Global, "--name", "all", "--mask", "create")

	last := format.Epoch(time.Now().Add(time.Hour).UnixMilli())
	follows := func(what string, v *harness.Volume) {
		t.Helper()
		entries := v.Drain("all")
		if epoch := entries[len(entries)-1].Epoch; epoch <= last {
			t.Fatalf("%s has epoch %d, and its cause %d", what, epoch, last)
		} else {
			last = epoch
		}
	}
	b.put("fileset.ahead", fmt.Sprintf(`{"name":"ahead","epoch":%d}`, last))
	hasFileset(t, from, "ahead", true)
	from.Touch("f")
	follows("a change after a shared definition", from)
	from.Flags = nil
	from.Crash()
	from.Chmod("f", 0o600)
	follows("a change after a kill", from)
	from.Lfs("mv", from.Path("f"), to.Dir).OK()
	follows("the source's entry", from)
	follows("the destination's", to)
	arrival := last
	replica.Lfs("replica", "wait").OK()
	follows("its replica's", replica)
	last = arrival
	from.Touch("later")
	follows("the source's next", from)
}

package harness

import (
	"slices"
	"strings"
	"testing"
)

func TestEachSeed(t *testing.T) {
	seedsRun := func() (seeds []uint64) {
		EachSeed(t, Seeds(1, 2), func(_ *testing.T, seed uint64) { seeds = append(seeds, seed) })
		return seeds
	}
	t.Setenv("LLFEED_SEED", "")
	first, second := seedsRun(), seedsRun()
	if len(first) != 3 || !slices.Equal(first[:2], []uint64{1, 2}) || slices.Equal(first, second) {
		t.Errorf("got the seeds %v and then %v, want 1, 2 and a fresh one each time", first, second)
	}
	t.Setenv("LLFEED_SEED", "77")
	if chosen := seedsRun(); !slices.Equal(chosen, []uint64{77}) {
		t.Errorf("got the seeds %v, want only 77", chosen)
	}
	Equal(t, "the command", strings.TrimSuffix(repeatCommand(t, 77), " RACE="),
		"LLFEED_SEED=77 make test PKGS=./test/harness TESTFLAGS='-run TestEachSeed'")
}

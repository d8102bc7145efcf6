package harness

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// EachSeed runs a random test in subtests: with the fixed seeds, so that old bugs stay found,
// and with one fresh seed, so that every run tries something new. A subtest that fails shows
// how to repeat it. If LLFEED_SEED is set, that is the only seed.
func EachSeed(t *testing.T, fixed []uint64, test func(t *testing.T, seed uint64)) {
	t.Helper()
	run := func(name string, seed uint64) {
		t.Run("seed="+name, func(t *testing.T) {
			// It is logged first, as a test that runs out of time gets no clean-up.
			t.Logf("to repeat: %s", repeatCommand(t, seed))
			test(t, seed)
		})
	}
	if text := os.Getenv("LLFEED_SEED"); text != "" {
		seed, err := strconv.ParseUint(text, 10, 64)
		if err != nil {
			t.Fatalf("LLFEED_SEED: %v", err)
		}
		run(text, seed)
		return
	}
	for _, seed := range fixed {
		run(strconv.FormatUint(seed, 10), seed)
	}
	run("fresh", rand.Uint64())
}

// Seeds returns the seeds from first to last.
func Seeds(first, last uint64) (seeds []uint64) {
	for seed := first; seed <= last; seed++ {
		seeds = append(seeds, seed)
	}
	return seeds
}

func repeatCommand(t *testing.T, seed uint64) string {
	dir, err := os.Getwd()
	Check(t, err)
	pkg, err := filepath.Rel(Checkout(t), dir)
	Check(t, err)
	name, _, _ := strings.Cut(t.Name(), "/")
	flags := "-run " + name
	if strings.HasPrefix(name, "TestSoak") {
		flags += " -tags soak"
	}
	command := fmt.Sprintf("LLFEED_SEED=%d make test PKGS=./%s TESTFLAGS='%s'", seed, pkg, flags)
	if !hasRaceDetector {
		command += " RACE="
	}
	return command
}

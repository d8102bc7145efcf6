//go:build soak

package undo

import (
	"testing"

	"github.com/llfeed/llfeed/test/harness"
)

func TestSoakRandomChanges(t *testing.T) {
	harness.EachSeed(t, harness.Seeds(2, 11), playEach)
}

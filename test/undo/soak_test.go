//go:build soak

package undo

import (
	"testing"

	"github.com/llfeed/llfeed/test/trees"
)

func TestSoakRandomChanges(t *testing.T) {
	const seeds = 10
	for i := range uint64(seeds) {
		playEach(t, trees.FirstSeed(t)+1+i)
	}
}

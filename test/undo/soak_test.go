//go:build soak

package undo

import "testing"

func TestSoakRandomChanges(t *testing.T) {
	const seeds = 10
	for i := range uint64(seeds) {
		playEach(t, firstSeed(t)+1+i)
	}
}

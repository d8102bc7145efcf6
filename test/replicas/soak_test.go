//go:build soak

package replicas

import (
	"testing"

	"github.com/llfeed/llfeed/test/trees"
)

func TestSoakReplicasAndPermits(t *testing.T) {
	const seeds = 5
	for i := range uint64(seeds) {
		playReplicas(t, trees.FirstSeed(t)+1+i)
		playPermits(t, trees.FirstSeed(t)+1+i)
	}
}

package backoff

import (
	"math"
	"testing"
	"time"
)

func TestBackoffDoublesUpToItsLimit(t *testing.T) {
	b := Doubling{First: time.Second, Longest: 5 * time.Second}
	for failures, seconds := range map[int]float64{1: 1, 2: 2, 3: 4, 4: 5, math.MaxInt: 5} {
		if got := b.After(failures); got.Seconds() != seconds {
			t.Errorf("after %d failures: got %v, want %vs", failures, got, seconds)
		}
	}
}

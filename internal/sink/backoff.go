package sink

import (
	"context"
	"time"
)

// Backoff is a pause that doubles with each failure.
type Backoff struct {
	First, Longest time.Duration
}

// After returns the pause that follows this many failures in a row.
func (b Backoff) After(failures int) time.Duration {
	pause := b.First
	for ; failures > 1 && pause > 0 && pause < b.Longest; failures-- {
		pause = min(2*pause, b.Longest)
	}
	return pause
}

// Wait makes that pause, unless ctx ends first.
func (b Backoff) Wait(ctx context.Context, failures int) error {
	select {
	case <-time.After(b.After(failures)):
	case <-ctx.Done():
	}
	return ctx.Err()
}

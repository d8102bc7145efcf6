// Package backoff says how long to pause before trying something again.
//
// A pause depends only on the number of failures in a row. It has no random part, because
// users are told the pauses of a command's retries in advance.
package backoff

import (
	"context"
	"time"
)

// Doubling is a pause that doubles with each failure, from First up to Longest.
type Doubling struct {
	First, Longest time.Duration
}

// After returns the pause that follows this many failures in a row.
func (d Doubling) After(failures int) time.Duration {
	pause := d.First
	for ; failures > 1 && pause > 0 && pause < d.Longest; failures-- {
		pause = min(2*pause, d.Longest)
	}
	return pause
}

// Wait makes that pause. It returns the error of ctx if that ends first.
func (d Doubling) Wait(ctx context.Context, failures int) error {
	select {
	case <-time.After(d.After(failures)):
	case <-ctx.Done():
	}
	return ctx.Err()
}

package replica

import (
	"testing"
	"time"
)

func TestWhenABatchIsDue(t *testing.T) {
	const ms = time.Millisecond
	now := time.Unix(1000, 0)
	for name, c := range map[string]struct {
		interval             time.Duration
		lastTook, lastEnded  time.Duration // the last batch: its length, and how long ago it ended
		oldest, quiet, dueIn time.Duration
		changes              uint64
	}{
		"one change":             {lastEnded: time.Hour, changes: 1, dueIn: 11 * ms},
		"it has been quiet":      {lastEnded: time.Hour, changes: 1, quiet: 11 * ms},
		"many changes":           {lastEnded: time.Hour, changes: 1_000_000, dueIn: time.Second},
		"after a short batch":    {lastTook: 100 * ms, changes: 1, dueIn: 100 * ms},
		"after a long one":       {lastTook: time.Minute, changes: 1, dueIn: maxRest},
		"half the lag is gone":   {lastEnded: time.Hour, changes: 5000, oldest: 15 * time.Second},
		"the interval outweighs": {interval: time.Minute, oldest: 15 * time.Second, changes: 1, dueIn: time.Minute},
	} {
		p := pacer{
			terms:  terms{Interval: c.interval, MaxLag: 30 * time.Second},
			began:  now.Add(-c.lastEnded - c.lastTook),
			ended:  now.Add(-c.lastEnded),
			oldest: now.Add(-c.oldest),
		}
		if got := p.dueIn(now, c.changes, c.quiet); got != c.dueIn {
			t.Errorf("%s: it is due in %v, want %v", name, got, c.dueIn)
		}
	}
}

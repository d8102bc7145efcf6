package changelog

import (
	"context"
	"time"
)

// signal wakes one goroutine, and remembers that it was raised. Raising it never blocks.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// await waits for the signal, or for the limit if that is not 0. It reports false once ctx has ended.
func (s signal) await(ctx context.Context, limit time.Duration) bool {
	var timeout <-chan time.Time
	if limit != 0 {
		timeout = time.After(limit)
	}
	select {
	case <-s:
	case <-timeout:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// sleep waits for a time that is not 0. It reports false once ctx has ended.
func sleep(ctx context.Context, pause time.Duration) bool { return signal(nil).await(ctx, pause) }

// schedule tells a background loop when to do a round. A loop that has nothing due sets no timer.
type schedule struct {
	due   signal // there is work
	hurry signal // the work should not wait for the usual delay
}

func newSchedule() schedule { return schedule{due: newSignal(), hurry: newSignal()} }

// await waits until work is due, and then for the delay unless it is hurried. It reports false
// once ctx has ended.
func (s schedule) await(ctx context.Context, delay time.Duration) bool {
	return s.due.await(ctx, 0) && s.hurry.await(ctx, delay)
}

package feed

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"time"

	"github.com/llfeed/llfeed/format"
)

const (
	// burstGrace is how long entries may wait for an attached reader before they
	// count towards the abort size.
	burstGrace  = 10 * time.Second
	sampleEvery = 500 * time.Millisecond
	leastPause  = 100 * time.Millisecond
	retryPause  = 10 * time.Second
	longPause   = time.Hour
)

// retention enforces one feed's limits, on a goroutine of its own.
type retention struct {
	feed     *Feed
	timedOut func(f *Feed, reason string)
	samples  []sample // of the last burstGrace, oldest first
}

// sample is how far a feed had got at some time.
type sample struct {
	at   time.Time
	last format.Seq
}

// loop runs for as long as the feed exists. It sleeps while nothing is pending, and otherwise
// until a limit can next be reached.
func (r *retention) loop() {
	f := r.feed
	defer f.log.Wake(f.Consumer) // Its reader learns of a stop.
	if p := f.Policy; p.EntryTimeout == 0 && p.AbortTimeout == 0 && p.AbortSize == 0 {
		<-f.ctx.Done()
		return
	}
	for {
		select {
		case <-f.log.Ready(f.Consumer, 0):
		case <-f.ctx.Done():
			return
		}
		pause, err := r.enforce()
		if err != nil && !errors.Is(err, io.EOF) {
			slog.Error("cannot enforce a feed's limits", "feed", f.Name, "error", err)
			pause = retryPause
		}
		select {
		case <-time.After(max(pause, leastPause)):
		case <-f.attached:
		case <-f.ctx.Done():
			return
		}
	}
}

// enforce applies the limits, and returns the time until it must do so again.
func (r *retention) enforce() (time.Duration, error) {
	pause, err := r.enforceTimeouts()
	// Without a reader, the log enforces the abort size as it writes.
	if err != nil || r.feed.Policy.AbortSize == 0 || !r.feed.hasReader() {
		return pause, err
	}
	return min(pause, sampleEvery), r.enforceAbortSize()
}

// enforceTimeouts applies both timeouts, and returns the time until one of them can next pass.
func (r *retention) enforceTimeouts() (time.Duration, error) {
	f := r.feed
	p := f.Policy
	if p.EntryTimeout == 0 && p.AbortTimeout == 0 {
		return longPause, nil
	}
	if p.EntryTimeout != 0 {
		if err := f.expire(format.Now() - format.Time(p.EntryTimeout)); err != nil {
			return 0, err
		}
	}
	oldest, err := f.oldestTime()
	if oldest == 0 {
		return 0, err
	}
	pause := longPause
	if p.EntryTimeout != 0 {
		pause = min(pause, p.EntryTimeout-time.Since(oldest.UTC()))
	}
	if p.AbortTimeout != 0 {
		left := p.AbortTimeout - time.Since(max(oldest, f.lastAckTime()).UTC())
		if left <= 0 {
			r.timedOut(f, fmt.Sprintf("its entries had waited %v, its abort timeout, with no acknowledgement", p.AbortTimeout))
		}
		pause = min(pause, left)
	}
	return pause, nil
}

// enforceAbortSize counts only the entries that have waited for burstGrace.
func (r *retention) enforceAbortSize() error {
	f := r.feed
	r.samples = append(r.samples, sample{at: time.Now(), last: f.log.Position(f.Consumer).Last})
	var waited format.Seq
	for time.Since(r.samples[0].at) >= burstGrace {
		waited = r.samples[0].last
		r.samples = r.samples[1:]
	}
	return f.log.EnforceAbortSize(f.Consumer, waited)
}

func (f *Feed) lastAckTime() format.Time {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.lastAck
}

// expire cancels the entries from before a time.
func (f *Feed) expire(before format.Time) error {
	f.scanning.Lock()
	defer f.scanning.Unlock()
	seq, next, err := f.passOldest(func(raw format.Raw, _ format.Seq) bool { return raw.Time() < before })
	return errors.Join(err, f.log.Expire(f.Consumer, seq, next))
}

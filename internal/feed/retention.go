package feed

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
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

// sample is how far a feed had got at some time.
type sample struct {
	at   time.Time
	last format.Seq
}

// retain enforces a feed's limits for as long as it exists. It sleeps while
// nothing is pending, and otherwise until a limit can next be reached.
func (r *Registry) retain(f *Feed) {
	defer f.log.Wake(f.Consumer) // Its reader learns of a stop.
	p := f.Policy
	var samples []sample
	for p.EntryTimeout != 0 || p.AbortTimeout != 0 || p.AbortSize != 0 {
		select {
		case <-f.log.Ready(f.Consumer, 0):
		case <-f.ctx.Done():
			return
		}
		pause, err := r.enforceTimeouts(f)
		if err == nil && p.AbortSize != 0 && f.hasReader() {
			pause = min(pause, sampleEvery)
			samples, err = f.enforceAbortSize(samples)
		}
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
	<-f.ctx.Done()
}

// enforceTimeouts returns the time until one of them can next pass.
func (r *Registry) enforceTimeouts(f *Feed) (time.Duration, error) {
	p, pause := f.Policy, longPause
	if p.EntryTimeout == 0 && p.AbortTimeout == 0 {
		return pause, nil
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
	if p.EntryTimeout != 0 {
		pause = min(pause, p.EntryTimeout-time.Since(oldest.UTC()))
	}
	if p.AbortTimeout != 0 {
		f.mu.Lock()
		left := p.AbortTimeout - time.Since(max(oldest, f.lastAck).UTC())
		f.mu.Unlock()
		if pause = min(pause, left); left <= 0 {
			r.timedOut(f, fmt.Sprintf("its entries had waited %v, its abort timeout, with no acknowledgement", p.AbortTimeout))
		}
	}
	return pause, nil
}

// expire cancels the entries from before a time.
func (f *Feed) expire(before format.Time) error {
	f.scanning.Lock()
	defer f.scanning.Unlock()
	seq, cursor, err := f.passOldest(func(raw format.Raw, _ format.Seq) bool { return raw.Time() < before })
	return errors.Join(err, f.log.Expire(f.Consumer, seq, cursor))
}

// passOldest steps over pending entries while they qualify, and returns what it takes
// to consume them. It needs f.scanning.
func (f *Feed) passOldest(qualifies func(format.Raw, format.Seq) bool) (seq format.Seq, cursor llog.Address, err error) {
	for err = f.oldest.Refresh(); err == nil && f.ctx.Err() == nil; {
		var raw format.Raw
		if raw, seq, err = f.oldest.Peek(); err != nil || !qualifies(raw, seq) {
			break
		}
		f.oldest.Step()
	}
	if errors.Is(err, syscall.EAGAIN) {
		err = nil
	}
	seq, cursor = f.oldest.Passed()
	return seq, cursor, err
}

func (f *Feed) enforceAbortSize(samples []sample) ([]sample, error) {
	samples = append(samples, sample{time.Now(), f.log.Position(f.Consumer).Last})
	var old format.Seq
	for time.Since(samples[0].at) >= burstGrace {
		old, samples = samples[0].last, samples[1:]
	}
	return samples, f.log.EnforceAbortSize(f.Consumer, old)
}

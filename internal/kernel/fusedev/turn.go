package fusedev

import (
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// watchInterval is how long, within a factor of two, a stuck handler can keep
// other requests waiting.
const watchInterval = 4 * time.Millisecond

// turn is the right to read the device.
type turn struct {
	// state counts takings and givings up: it is odd while someone has the turn.
	state atomic.Uint64

	watchdogAsleep atomic.Bool // the watchdog waits for wakeWatchdog
	wakeWatchdog   chan struct{}
}

func isFree(state uint64) bool { return state%2 == 0 }

// take succeeds if the turn has been free ever since state was seen.
func (t *turn) take(state uint64) bool {
	return isFree(state) && t.state.CompareAndSwap(state, state+1)
}

// giveUp frees the turn and returns its new state.
func (t *turn) giveUp() uint64 {
	state := t.state.Add(1)
	if t.watchdogAsleep.Load() && t.watchdogAsleep.CompareAndSwap(true, false) {
		select {
		case t.wakeWatchdog <- struct{}{}:
		default:
		}
	}
	return state
}

// runWatchdog offers the turn to another worker whenever it has lain free for a whole
// interval. While the reader waits for requests, so does the watchdog, with no timer running.
func (d *Device) runWatchdog() {
	last := d.turn.state.Load()
	for {
		sleepInKernel(watchInterval)
		if d.isReadingOver() {
			return
		}
		state := d.turn.state.Load()
		switch {
		case state != last:
			last = state
		case isFree(state):
			d.offerTurn(state)
		default:
			d.turn.watchdogAsleep.Store(true)
			if d.turn.state.Load() == state {
				select {
				case <-d.turn.wakeWatchdog:
				case <-d.readingOver:
				}
			}
			last = d.turn.state.Load()
		}
	}
}

// sleepInKernel sleeps without the runtime's timers, for each of which it wakes two threads.
func sleepInKernel(span time.Duration) {
	left := unix.NsecToTimespec(int64(span))
	for {
		if err := unix.Nanosleep(&left, &left); !errors.Is(err, unix.EINTR) {
			return
		}
	}
}

// Blocking tells the device that the calling handler is about to wait, so that
// another worker takes over at once and not some milliseconds later.
func (d *Device) Blocking() {
	if state := d.turn.state.Load(); isFree(state) && d.serving.Load() {
		d.offerTurn(state)
	}
}

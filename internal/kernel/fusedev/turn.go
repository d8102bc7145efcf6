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

	dozing atomic.Bool // the watchdog waits for alarm
	alarm  chan struct{}
}

func isFree(state uint64) bool { return state%2 == 0 }

// take succeeds if the turn has been free ever since state was seen.
func (t *turn) take(state uint64) bool {
	return isFree(state) && t.state.CompareAndSwap(state, state+1)
}

// giveUp frees the turn and returns its new state.
func (t *turn) giveUp() uint64 {
	state := t.state.Add(1)
	if t.dozing.Load() && t.dozing.CompareAndSwap(true, false) {
		select {
		case t.alarm <- struct{}{}:
		default:
		}
	}
	return state
}

// watch recruits a worker whenever the turn has lain free for a whole interval.
// While the reader waits for requests, so does watch, with no timer running.
func (d *Device) watch() {
	for last := d.turn.state.Load(); ; {
		nap(watchInterval)
		if d.isDeaf() {
			return
		}
		state := d.turn.state.Load()
		switch {
		case state != last:
			last = state
		case isFree(state):
			d.recruit(state)
		default:
			d.turn.dozing.Store(true)
			if d.turn.state.Load() == state {
				select {
				case <-d.turn.alarm:
				case <-d.deaf:
				}
			}
			last = d.turn.state.Load()
		}
	}
}

// nap sleeps without the runtime's timers, for each of which it wakes two threads.
func nap(span time.Duration) {
	left := unix.NsecToTimespec(int64(span))
	for err := error(unix.EINTR); errors.Is(err, unix.EINTR); {
		err = unix.Nanosleep(&left, &left)
	}
}

// Blocking tells the device that the calling handler is about to wait, so that
// another worker takes over at once and not some milliseconds later.
func (d *Device) Blocking() {
	if state := d.turn.state.Load(); isFree(state) && d.serving.Load() {
		d.recruit(state)
	}
}

package bypass

// The kernel signals each change to a namespace's mounts, but not what it was. Even the mount
// notifications of Linux 6.15 give only an id, which means nothing once the mount is gone. So
// the table is read at once, before anything else is done, and judged afterwards.

import (
	"errors"
	"os"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

const (
	ownTable = "/proc/self/mountinfo"
	// quietCheck is how often a tableWatch notes that nothing has changed so far.
	quietCheck = 2 * time.Second
	// Each change is charged pausePerCost times the processor time that it took. A tableWatch
	// pauses only for what it owes beyond burstAllowance, so a host whose mounts seldom change
	// has no moment in which a change must wait.
	pausePerCost   = 100
	burstAllowance = 10 * time.Second
)

// tableChange is the table of our own namespace, as it was just after a change.
type tableChange struct {
	table mounts.Table
	// after is a time at which the change had yet to happen.
	after format.Time
	// undone says that the table is as it was: some mount has come and gone unseen.
	undone bool
}

// tableWatch follows the mounts of our own namespace.
type tableWatch struct {
	signals        int // the table, open only to be polled
	closed, closer *os.File
	done           chan struct{}
}

// watchTable calls handle with the table as it is now and after each change, one call at a time.
func watchTable(handle func(tableChange)) (*tableWatch, error) {
	// This is no os.File, as the runtime's poller would take the signals.
	signals, err := unix.Open(ownTable, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	w := &tableWatch{signals: signals, done: make(chan struct{})}
	w.closed, w.closer, err = os.Pipe()
	if err != nil {
		unix.Close(signals)
		return nil, err
	}
	go w.run(handle)
	return w, nil
}

// close returns once the last call of the handler has.
func (w *tableWatch) close() {
	w.closer.Close()
	<-w.done
	w.closed.Close()
	unix.Close(w.signals)
}

func (w *tableWatch) run(handle func(tableChange)) {
	defer close(w.done)
	var settled string // the last text, unless a change came while that was read
	var paidUntil time.Time
	quietAt := format.Now()
	for {
		change := tableChange{after: quietAt}
		quietAt = format.Now()
		var changedAgain bool
		cost := processorTime(func() {
			text, err := os.ReadFile(ownTable)
			changedAgain, _ = w.await(w.signals, 0)
			change.undone = err == nil && string(text) == settled
			settled = ""
			if !changedAgain {
				settled = string(text)
			}
			if err == nil {
				change.table, err = mounts.ParseTable(ownTable, string(text))
			}
			if err == nil { // The periodic looks report a table that cannot be read.
				handle(change)
			}
		})
		paidUntil = time.Now().Add(max(time.Until(paidUntil), 0) + pausePerCost*cost)
		if _, closed := w.await(-1, max(time.Until(paidUntil)-burstAllowance, 0)); closed {
			return
		}
		if !changedAgain && !w.awaitChange(&quietAt) {
			return
		}
	}
}

// awaitChange reports false if the watch is closed first. It moves quietAt on while it waits.
func (w *tableWatch) awaitChange(quietAt *format.Time) bool {
	for {
		began := format.Now()
		changed, closed := w.await(w.signals, quietCheck)
		if changed || closed {
			return !closed
		}
		*quietAt = began
	}
}

// await waits for the watch to be closed, or for a signal on a descriptor unless that is -1.
func (w *tableWatch) await(signals int, limit time.Duration) (changed, closed bool) {
	fds := []unix.PollFd{{Fd: int32(signals), Events: unix.POLLPRI}, {Fd: int32(w.closed.Fd()), Events: unix.POLLIN}}
	for {
		if _, err := unix.Poll(fds, int(limit.Milliseconds())); !errors.Is(err, unix.EINTR) {
			return fds[0].Revents != 0, fds[1].Revents != 0
		}
	}
}

// processorTime returns how much of it a piece of work takes on the calling goroutine.
func processorTime(work func()) time.Duration {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var before, after unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &before) // Every kernel has this clock.
	work()
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &after)
	return time.Duration(after.Nano() - before.Nano())
}

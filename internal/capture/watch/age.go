package watch

// Without a pidfd, only its age shows that the process which has an event's pid now is
// the one that had it then: it has had the pid ever since it started.

import (
	"bytes"
	"fmt"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// tick is the unit of start times in /proc. It is the same on every architecture that Go runs on.
	tick = 10 * time.Millisecond
	// heartbeat is how often an idle queue is seen to be empty. That is all that tells
	// how early an event can have been.
	heartbeat = 20 * time.Millisecond
)

// uptime reads the clock that start times are given in.
func uptime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // Every kernel has this clock.
	return time.Duration(now.Nano())
}

// startedBefore reports whether the thread that has an id now was there at some uptime.
func startedBefore(id int32, moment time.Duration) bool {
	const startTime = 19 // among the fields after the name, which may hold anything
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%d/stat", id, id))
	fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
	if err != nil || len(fields) <= startTime {
		return false
	}
	ticks, err := strconv.ParseInt(string(fields[startTime]), 10, 64)
	return err == nil && time.Duration(ticks+1)*tick <= moment
}

package fusedev

import (
	"bytes"
	"runtime"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

const (
	lookEvery = 5 * time.Millisecond
	// The cores are crowded while this many more of the recent looks have found them so than not.
	crowdedAt, mostCrowded = 4, 8
)

// cores tells whether others are waiting for a core. Spinning then takes it from them,
// the sender of the next request included, and the scheduler makes the worker pay.
type cores struct {
	next  time.Duration
	score int
}

func (c *cores) crowded(now time.Duration) bool {
	if now >= c.next {
		if c.next = now + lookEvery; runnable() > runtime.NumCPU() {
			c.score = min(c.score+1, mostCrowded)
		} else {
			c.score = max(c.score-1, 0)
		}
	}
	return c.score >= crowdedAt
}

// runnable returns how many of the machine's threads want to run, or 0 if that is unknown.
func runnable() int {
	fd, err := unix.Open("/proc/loadavg", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0
	}
	defer unix.Close(fd)
	var buf [128]byte
	size, _ := unix.Read(fd, buf[:])
	before, _, _ := bytes.Cut(buf[:max(size, 0)], []byte("/"))
	count, _ := strconv.Atoi(string(before[bytes.LastIndexByte(before, ' ')+1:]))
	return count
}

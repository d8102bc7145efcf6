package fusedev

import (
	"bytes"
	"runtime"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

const (
	sampleInterval = 5 * time.Millisecond
	// The load is high while highScore more of the recent samples have found it so than not.
	highScore = 4
	maxScore  = 8
)

// cpuLoad tells whether others are waiting for a core. Spinning then takes it from them,
// the sender of the next request included, and the scheduler makes the worker pay.
type cpuLoad struct {
	nextSample time.Duration
	score      int
}

func (l *cpuLoad) isHigh(now time.Duration) bool {
	if now >= l.nextSample {
		l.nextSample = now + sampleInterval
		if runnable() > runtime.NumCPU() {
			l.score = min(l.score+1, maxScore)
		} else {
			l.score = max(l.score-1, 0)
		}
	}
	return l.score >= highScore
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

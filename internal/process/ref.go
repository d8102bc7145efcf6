package process

import (
	"bytes"
	"os"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/procfs"
)

const (
	// maxPidfds bounds the descriptors that all Refs hold together.
	maxPidfds = 256
	// maxThreads is how many threads of a privileged process are worth comparing.
	maxThreads = 64
	// usualStatusSize holds the status file of a process that is not in very many groups.
	usualStatusSize = 2 << 10
	// clockTick is the unit of start times in /proc. It is the same on every architecture that Go runs on.
	clockTick = 10 * time.Millisecond

	noPidfd = -1
)

// openPidfds counts the descriptors that Refs hold.
var openPidfds atomic.Int32

// A Ref stands for the process that caused an event in the past. It never describes a later
// process that has been given the same pid. It is not safe for concurrent use.
type Ref struct {
	id      uint32
	pidfd   int           // noPidfd if the process is recognised by its age
	aliveAt time.Duration // an Uptime before the event, if there is no pidfd

	described bool
	caller    format.Caller
}

// RefByPidfd refers to a process by a pidfd, which Close will close. If too many are open
// already it returns nil, and the pidfd stays the caller's.
func RefByPidfd(pid uint32, pidfd int) *Ref {
	if openPidfds.Add(1) > maxPidfds {
		openPidfds.Add(-1)
		return nil
	}
	return &Ref{id: pid, pidfd: pidfd}
}

// RefByAge refers to the process of a thread that acted at some time after an Uptime. Only
// a thread that had started by then is sure to be that one, so a younger one stays unknown.
func RefByAge(tid uint32, actedAfter time.Duration) *Ref {
	return &Ref{id: tid, pidfd: noPidfd, aliveAt: actedAfter}
}

// RefTo refers to a process that has been described already.
func RefTo(caller format.Caller) *Ref {
	return &Ref{id: caller.PID, pidfd: noPidfd, described: true, caller: caller}
}

// Anonymous describes a process of which only the pid is known.
func Anonymous(pid uint32) format.Caller {
	who := format.UnknownCaller()
	who.PID = pid
	return who
}

// Caller describes the process as it is at the first call, which must come before Close.
// A process that has ended by then is Anonymous. The ids and capabilities are also unknown
// if the process could have acted under others.
func (r *Ref) Caller() format.Caller {
	if r.described {
		return r.caller
	}
	r.described = true
	r.caller = Anonymous(r.id)
	if !procIsOurs() {
		return r.caller
	}
	// The check comes second: a process that has the id now also had it during the look.
	if who := describeAfterwards(r.id); r.stillHasID() {
		r.caller = who
	}
	return r.caller
}

// Close releases the pidfd, if there is one.
func (r *Ref) Close() {
	if r.pidfd == noPidfd {
		return
	}
	_ = unix.Close(r.pidfd)
	r.pidfd = noPidfd
	openPidfds.Add(-1)
}

func (r *Ref) stillHasID() bool {
	if r.pidfd == noPidfd {
		return startedBefore(r.id, r.aliveAt)
	}
	return unix.PidfdSendSignal(r.pidfd, 0, nil, 0) == nil // Signal 0 sends nothing.
}

// describeAfterwards describes the process of a thread that is not waiting for us. It stays
// out of the cache of tasks, since most such processes are asked about once.
func describeAfterwards(tid uint32) format.Caller {
	t := task{tid: tid, text: make(status, usualStatusSize)}
	defer t.closeFiles()
	who := Anonymous(tid)
	if !t.loadStatus() {
		return who
	}
	if pid, ok := t.text.pid(); ok && pid != tid {
		return describeAfterwards(pid)
	}
	who.Comm = t.text.name()
	uid, oneUser := t.text.soleID(uidLine)
	gid, oneGroup := t.text.soleID(gidLine)
	if !oneUser || !oneGroup || !t.threadsShareIDs() {
		return who
	}
	caps, _ := t.text.caps(effectiveCapsLine) // Without the line it has none.
	who.UID = uid
	who.GID = gid
	who.Cap = t.loggedCaps(uid, caps)
	return who
}

// threadsShareIDs reports whether all threads of a process have the ids in t.text. An event
// does not say which of them it came from.
func (t *task) threadsShareIDs() bool {
	count, _ := t.text.number(threadsLine, 0, 10)
	permitted, _ := t.text.caps(permittedCapsLine)
	maySetIDs := permitted.Has(unix.CAP_SETUID) || permitted.Has(unix.CAP_SETGID)
	if count == 1 || !maySetIDs {
		return true
	}
	threads, err := procfs.Threads(int(t.tid))
	if err != nil || len(threads) > maxThreads {
		return false
	}
	var other status
	for _, tid := range threads {
		other, err = readStatusAt(threadPath(t.tid, uint32(tid), "status"), other)
		if err == nil && !other.hasSameIDs(t.text) { // An error means that the thread has ended.
			return false
		}
	}
	return true
}

// Uptime reads the clock by which the kernel notes when a process starts.
func Uptime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // Every kernel has this clock.
	return time.Duration(now.Nano())
}

// startedBefore reports whether the thread that has an id now was there at some Uptime.
func startedBefore(tid uint32, moment time.Duration) bool {
	stat, err := os.ReadFile(threadPath(tid, tid, "stat"))
	if err != nil {
		return false
	}
	// The name may hold anything, so the fields are counted from its closing parenthesis.
	const startTimeField = 19
	fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
	if len(fields) <= startTimeField {
		return false
	}
	ticks, err := strconv.ParseInt(string(fields[startTimeField]), 10, 64)
	return err == nil && time.Duration(ticks+1)*clockTick <= moment
}

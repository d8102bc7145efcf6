package watch

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

const (
	maxPidfds = 256
	// maxThreads is how many threads of a privileged process are worth comparing.
	maxThreads = 64
)

// pidfds counts those that are held open.
type pidfds struct{ open atomic.Int32 }

func (c *pidfds) reserve() bool {
	if c.open.Add(1) > maxPidfds {
		c.open.Add(-1)
		return false
	}
	return true
}

func (c *pidfds) release(b batch) {
	for _, p := range b.processes {
		if p.pidfd >= 0 {
			unix.Close(p.pidfd)
			c.open.Add(-1)
		}
	}
}

// process is the cause of some events of one batch.
type process struct {
	pid    int32
	pidfd  int           // -1 if the kernel gives none
	after  time.Duration // an uptime before any of its events
	looked bool
	caller format.Caller
}

// procIsOurs reports whether /proc numbers processes as the events do.
var procIsOurs = sync.OnceValue(func() bool {
	self, err := os.Readlink("/proc/self")
	return err == nil && self == strconv.Itoa(os.Getpid())
})

func anonymous(pid int32) format.Caller {
	who := format.UnknownCaller()
	who.PID = uint32(pid)
	return who
}

// callerOf tells who caused an event. The kernel gives only the pid.
func callerOf(e *event) format.Caller {
	if e == nil {
		return format.UnknownCaller()
	}
	p := e.process
	if p == nil || !procIsOurs() {
		return anonymous(e.pid)
	}
	if !p.looked {
		p.looked, p.caller = true, identify(p.pid)
		if !p.stillHasPID() {
			p.caller = anonymous(p.pid)
		}
	}
	return p.caller
}

// stillHasPID reports whether the process surely is the one that /proc has just shown.
func (p *process) stillHasPID() bool {
	if p.pidfd < 0 {
		return startedBefore(p.pid, p.after)
	}
	return unix.PidfdSendSignal(p.pidfd, 0, nil, 0) == nil
}

// identify describes the process that has a pid, or a thread with that id.
func identify(pid int32) format.Caller {
	who, dir := anonymous(pid), fmt.Sprintf("/proc/%d/", pid)
	s := readStatus(dir)
	if leader, err := strconv.ParseInt(s.line("Tgid"), 10, 32); err == nil && int32(leader) != pid {
		return identify(int32(leader))
	}
	who.Comm = unescapeName.Replace(s.line("Name"))
	uid, oneUser := s.soleID("Uid")
	gid, oneGroup := s.soleID("Gid")
	if oneUser && oneGroup && s.speaksForThreads(dir) {
		who.UID, who.GID, who.Cap = uid, gid, uint32(s.capabilities("CapEff"))
	}
	return who
}

var unescapeName = strings.NewReplacer(`\n`, "\n", `\\`, `\`)

// status is the text of a thread's status file, after a newline.
type status []byte

// readStatus returns nothing if the thread has ended.
func readStatus(dir string) status {
	fd, err := unix.Open(dir+"status", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	defer unix.Close(fd)
	for size := 2 << 10; ; size *= 8 { // One read, so that the lines describe one moment.
		s := make(status, size)
		n, err := unix.Pread(fd, s[1:], 0)
		if s[0] = '\n'; err != nil {
			return nil
		} else if 1+n < size {
			return s[:1+n]
		}
	}
}

func (s status) line(key string) string {
	_, rest, _ := bytes.Cut(s, []byte("\n"+key+":\t"))
	value, _, _ := bytes.Cut(rest, []byte("\n"))
	return string(value)
}

// soleID fails for a thread that can switch between ids, and may have done so.
func (s status) soleID(key string) (uint32, bool) {
	ids := slices.Compact(strings.Fields(s.line(key)))
	if len(ids) != 1 {
		return 0, false
	}
	id, err := strconv.ParseUint(ids[0], 10, 32)
	return uint32(id), err == nil
}

func (s status) capabilities(key string) uint64 {
	bits, _ := strconv.ParseUint(s.line(key), 16, 64) // Then it has none.
	return bits
}

// speaksForThreads reports whether all threads have these ids. An event does not
// say which of them it came from.
func (s status) speaksForThreads(dir string) bool {
	if s.line("Threads") == "1" || s.capabilities("CapPrm")&(1<<unix.CAP_SETUID|1<<unix.CAP_SETGID) == 0 {
		return true
	}
	threads, err := os.ReadDir(dir + "task")
	return err == nil && len(threads) <= maxThreads && !slices.ContainsFunc(threads, func(thread os.DirEntry) bool {
		other := readStatus(dir + "task/" + thread.Name() + "/")
		return len(other) > 0 && (other.line("Uid") != s.line("Uid") || other.line("Gid") != s.line("Gid"))
	})
}

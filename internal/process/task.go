package process

import (
	"sync"

	"golang.org/x/sys/unix"
)

// cachedTasks bounds the cache, which holds up to three descriptors a task.
const cachedTasks = 32

// A task holds open files of one thread's /proc directory. They stay bound to
// that thread, and fail once it is gone even if its id is in use again. Values
// are read anew each time, so nothing in the cache can be stale.
type task struct {
	mu  sync.Mutex // guards all of a task that is in the cache
	tid uint32

	statusFile procFile
	commFile   procFile // of the process
	nsDir      procFile

	pid        uint32 // whose commFile it is
	text       status
	comm       string   // kept to save an allocation
	groupsText string   // likewise,
	groups     []uint32 // with what it parses to
}

// tasks is the cache. When it is full, it drops the thread that was seen longest ago.
var tasks struct {
	mu    sync.Mutex // guards clock, tid and used; it is released before a task's own lock is taken
	clock uint64
	tid   [cachedTasks]uint32
	used  [cachedTasks]uint64
	task  [cachedTasks]task
}

// lockTask returns the locked cache entry for tid, or nil if tid cannot name a task.
func lockTask(tid uint32) *task {
	if tid == 0 || !procIsOurs() {
		return nil
	}
	tasks.mu.Lock()
	slot := 0
	for i := range cachedTasks {
		if tasks.tid[i] == tid {
			slot = i
			break
		}
		if tasks.used[i] < tasks.used[slot] {
			slot = i
		}
	}
	tasks.clock++
	tasks.tid[slot] = tid
	tasks.used[slot] = tasks.clock
	tasks.mu.Unlock()

	t := &tasks.task[slot]
	t.mu.Lock()
	if t.tid != tid {
		t.closeFiles()
		t.tid = tid
	}
	return t
}

func (t *task) closeFiles() {
	t.statusFile.close()
	t.commFile.close()
	t.nsDir.close()
}

// loadStatus fills t.text for the thread that has the id now. It tries twice, because the
// files that are open may be those of an earlier thread with that id.
func (t *task) loadStatus() bool {
	for range 2 {
		if !t.statusFile.open(t.tid, "status", unix.O_RDONLY) {
			return false
		}
		var err error
		t.text, err = readStatus(t.statusFile.fd, t.text)
		if err == nil {
			return true
		}
		t.closeFiles()
	}
	return false
}

// procFile is a descriptor that is opened on first use.
type procFile struct {
	fd     int
	isOpen bool
}

func (f *procFile) open(id uint32, name string, flags int) bool {
	if !f.isOpen {
		fd, err := unix.Open(procPath(id, name), flags|unix.O_CLOEXEC, 0)
		f.fd = fd
		f.isOpen = err == nil
	}
	return f.isOpen
}

func (f *procFile) close() {
	if f.isOpen {
		_ = unix.Close(f.fd)
		f.isOpen = false
	}
}

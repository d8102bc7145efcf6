package process

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// Identify describes the sender of a request for the log: its process, that process's
// name, and the thread's capabilities. What cannot be learned is left zero.
func Identify(tid, uid, gid uint32) format.Caller {
	who := format.Caller{UID: uid, GID: gid}
	t := lockTask(tid)
	if t == nil {
		return who
	}
	defer t.mu.Unlock()
	if !t.loadComm() && (!t.findProcess() || !t.loadComm()) {
		return who
	}
	who.PID = t.pid
	who.Comm = t.comm
	if sets, err := capget(tid); err == nil {
		who.Cap = t.loggedCaps(uid, sets.effective())
	}
	return who
}

// findProcess opens the name of the process that the thread belongs to.
func (t *task) findProcess() bool {
	t.commFile.close()
	if !t.loadStatus() {
		return false
	}
	pid, ok := t.text.pid()
	t.pid = pid
	return ok && t.commFile.open(t.pid, "comm", unix.O_RDONLY)
}

// loadComm fills t.comm. It fails unless the thread is still in process t.pid.
func (t *task) loadComm() bool {
	if !t.commFile.isOpen {
		return false
	}
	// Signal 0 sends nothing, and membership is checked before permission.
	if t.tid != t.pid && errors.Is(unix.Tgkill(int(t.pid), int(t.tid), 0), unix.ESRCH) {
		return false
	}
	var buf [80]byte
	n, err := unix.Pread(t.commFile.fd, buf[:], 0)
	if err != nil || n == 0 {
		return false
	}
	if name := buf[:n-1]; t.comm != string(name) {
		t.comm = string(name)
	}
	return true
}

// Exiting reports whether a thread's program is over, so that its descriptors
// are being closed for it: it is in exit, or in an exec that can no longer
// return. A thread that cannot be found counts as exiting.
func Exiting(tid uint32) bool {
	code, threads := footprint(tid)
	// Exit drops the address space before it closes files. Exec first ends the other
	// threads; then Linux 6.18 closes files in a new address space that holds no code
	// yet, and 7.3 in the old one.
	return code == 0 || (threads == 1 && inExec(tid))
}

// footprint returns the size of a thread's code and the number of threads in its
// process, or zeros if it is gone.
func footprint(tid uint32) (codeKiB, threads uint64) {
	t := lockTask(tid)
	if t == nil {
		return 0, 0
	}
	defer t.mu.Unlock()
	if !t.loadStatus() {
		return 0, 0
	}
	codeKiB, _ = t.text.number(codeSizeLine, 0, 10)
	threads, _ = t.text.number(threadsLine, 0, 10)
	return codeKiB, threads
}

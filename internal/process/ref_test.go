package process

import (
	"os"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	mt "github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
	"github.com/llfeed/llfeed/internal/kernel/procfs"
)

func refByPidfd(t *testing.T, pid int) *Ref {
	t.Helper()
	pidfd, err := unix.PidfdOpen(pid, 0)
	mt.Check(t, err)
	ref := RefByPidfd(uint32(pid), pidfd)
	if ref == nil {
		mt.Check(t, unix.Close(pidfd))
		return nil
	}
	t.Cleanup(ref.Close)
	return ref
}

func TestRefAgreesWithIdentify(t *testing.T) {
	child := mt.Start(t, "subject")
	want := Identify(uint32(child.PID), uint32(os.Getuid()), uint32(os.Getgid()))
	ref := refByPidfd(t, child.PID)
	mt.Equal(t, "a running process", ref.Caller(), want)
	child.Kill()
	mt.Equal(t, "the same, asked again after its end", ref.Caller(), want)
}

// No pid can be reused on demand, so this gives a dead process's Ref the pid of a live one.
func TestRefNeverDescribesALaterProcess(t *testing.T) {
	ended := mt.Start(t, "subject")
	ref := refByPidfd(t, ended.PID)
	ended.Kill()
	ref.id = uint32(os.Getpid())
	mt.Equal(t, "caller", ref.Caller(), Anonymous(ref.id))
}

func TestRefByAge(t *testing.T) {
	before := Uptime()
	tid, end := otherThread(t)
	defer end()
	later := Uptime() + 2*clockTick
	mt.Equal(t, "the process of an older thread", RefByAge(tid, later).Caller().PID, uint32(os.Getpid()))

	pid := uint32(mt.Start(t, "subject").PID)
	mt.Equal(t, "a process that is too young", RefByAge(pid, before).Caller(), Anonymous(pid))
}

func TestPidfdsAreBounded(t *testing.T) {
	var last *Ref
	for range maxPidfds {
		last = refByPidfd(t, os.Getpid())
	}
	mt.Equal(t, "one more is refused", refByPidfd(t, os.Getpid()) == nil, true)
	last.Close()
	mt.Equal(t, "a closed one makes room", refByPidfd(t, os.Getpid()) != nil, true)
}

func TestStatus(t *testing.T) {
	s := status("Name:\ta\\nUid:\t0\\\\\nTgid:\t7\nUid:\t5\t5\t5\t5\nGid:\t6\t0\t6\t6\nCapEff:\t0000000100000001\n")
	mt.Equal(t, "name", s.name(), "a\nUid:\t0\\")
	uid, sole := s.soleID(uidLine)
	mt.Equal(t, "uid", uid, 5)
	mt.Equal(t, "it has one uid", sole, true)
	_, sole = s.soleID(gidLine)
	mt.Equal(t, "it has one gid", sole, false)
	_, sole = status("Name:\ta\n").soleID(uidLine)
	mt.Equal(t, "a missing line gives an id", sole, false)
	caps, _ := s.caps(effectiveCapsLine)
	mt.Equal(t, "capabilities", caps, 1<<32|1)
}

func TestSearchingProcesses(t *testing.T) {
	tid, end := otherThread(t)
	defer end()
	pids, err := procfs.List()
	mt.Check(t, err)
	mt.Equal(t, "this process is listed", slices.Contains(pids, os.Getpid()), true)
	threads, err := procfs.Threads(os.Getpid())
	mt.Check(t, err)
	mt.Equal(t, "the thread is listed", slices.Contains(threads, int(tid)), true)
	comm, err := procfs.Comm(int(tid))
	mt.Check(t, err)
	mt.Equal(t, "its name", comm, "a thread")
	mt.Equal(t, "it is root's", procfs.BelongsToRoot(int(tid)), os.Geteuid() == 0)
}

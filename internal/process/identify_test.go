package process

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel"
	mt "github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
)

func TestMain(m *testing.M) { mt.Main(m, map[string]mt.Role{"subject": subject}) }

func subject([]string) func([]string) string {
	return func(question []string) string {
		switch question[0] {
		case "exec":
			path, err := exec.LookPath("cat")
			mt.Must(err)
			mt.Must(unix.Exec(path, []string{"cat"}, nil))
		case "groups":
			mt.Must(syscall.Setgroups([]int{7, 8}))
		case "dial":
			fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM, 0)
			mt.Must(err)
			mt.Must(unix.Connect(fd, &unix.SockaddrUnix{Name: question[1]}))
		}
		return "ok"
	}
}

// manyGroups outgrows the first buffers for a status file and for a peer's groups.
func manyGroups() (groups []uint32) {
	for gid := range uint32(2000) {
		groups = append(groups, 100000+gid)
	}
	return groups
}

func asUser(groups []uint32) *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 1001, Gid: 1002, Groups: groups}}
}

// otherThread returns the id of a named thread that lasts until end is called.
func otherThread(t *testing.T) (tid uint32, end func()) {
	tids, done := make(chan uint32), make(chan struct{})
	kernel.GoOnOwnThread(func() {
		if err := os.WriteFile("/proc/thread-self/comm", []byte("a thread"), 0); err != nil {
			t.Error(err)
		}
		tids <- uint32(unix.Gettid())
		<-done
	})
	return <-tids, func() { close(done) }
}

func TestIdentifyNamesTheProcess(t *testing.T) {
	comm, err := os.ReadFile("/proc/self/comm")
	mt.Check(t, err)
	sets, err := capget(0)
	mt.Check(t, err)
	tid, end := otherThread(t)
	want := format.Caller{UID: 5, GID: 6, Cap: sets[0].Effective, PID: uint32(os.Getpid()), Comm: string(comm[:len(comm)-1])}
	for range 2 {
		mt.Equal(t, "a thread", Identify(tid, 5, 6), want)
	}
	unknown := format.Caller{UID: 5, GID: 6}
	mt.Equal(t, "pid 0", Identify(0, 5, 6), unknown)
	end()
	mt.WaitFor(t, "an ended thread to be unknown", func() bool { return Identify(tid, 5, 6) == unknown })
}

func TestIdentifyAfterExec(t *testing.T) {
	child := mt.Start(t, "subject")
	pid := uint32(child.PID)
	mt.Equal(t, "name", Identify(pid, 0, 0).Comm, "exe")
	child.Tell("exec")
	mt.WaitFor(t, "the exec", func() bool {
		comm, _ := os.ReadFile(procPath(pid, "comm"))
		return string(comm) == "cat\n"
	})
	mt.Equal(t, "name", Identify(pid, 0, 0).Comm, "cat")
}

// No id can be reused on demand, so this relabels a dead task's cache entry.
func TestReusedID(t *testing.T) {
	mt.NeedRoot(t)
	for name, check := range map[string]func(tid uint32){
		"Identify": func(tid uint32) { mt.Equal(t, "process", Identify(tid, 1001, 1002).PID, tid) },
		"Lookup": func(tid uint32) {
			creds, _ := Lookup(tid, 1001, 1002)
			mt.Equal(t, "credentials", fmt.Sprint(creds), "{1001 1002 [9] 0}")
		},
	} {
		t.Log(name)
		old, heir := mt.Start(t, "subject"), mt.StartWith(t, asUser([]uint32{9}), "subject")
		Identify(uint32(old.PID), 0, 0)
		Lookup(uint32(old.PID), 0, 0)
		old.Kill()
		slot := slices.Index(tasks.tid[:], uint32(old.PID))
		tasks.tid[slot], tasks.task[slot].tid = uint32(heir.PID), uint32(heir.PID)
		check(uint32(heir.PID))
	}
}

func TestCacheIsBounded(t *testing.T) {
	descriptors := func() int {
		fds, err := os.ReadDir("/proc/self/fd")
		mt.Check(t, err)
		return len(fds)
	}
	before := descriptors()
	for range 5 * cachedTasks {
		tid, end := otherThread(t)
		mt.Equal(t, "process", Identify(tid, 0, 0).PID, uint32(os.Getpid()))
		Lookup(tid, 0, 0)
		end()
	}
	if grown := descriptors() - before; grown > 3*cachedTasks {
		t.Errorf("%d more descriptors are open", grown)
	}
}

func TestLookup(t *testing.T) {
	mt.NeedRoot(t)
	user := uint32(mt.StartWith(t, asUser(manyGroups()), "subject").PID)
	creds, standing := Lookup(user, 1001, 1002)
	mt.Equal(t, "standing", standing, Known)
	mt.Equal(t, "all groups", slices.Equal(creds.Groups, manyGroups()), true)
	mt.Equal(t, "capabilities", creds.Caps, 0)

	child := mt.Start(t, "subject")
	root := uint32(child.PID)
	creds, _ = Lookup(root, 0, 0)
	mt.Equal(t, "root may chown", creds.Caps.Has(unix.CAP_CHOWN), true)
	child.Ask("groups")
	creds, _ = Lookup(root, 0, 0)
	mt.Equal(t, "changed groups", fmt.Sprint(creds.Groups), "[7 8]")

	for _, request := range [][3]uint32{{root, 1, 0}, {root, 0, 1}, {0, 0, 0}} {
		creds, standing := Lookup(request[0], request[1], request[2])
		mt.Equal(t, "standing", standing, Stranger)
		mt.Equal(t, "credentials", fmt.Sprint(creds), fmt.Sprint(Credentials{UID: request[1], GID: request[2]}))
	}
}

func TestRootOfAUserNamespace(t *testing.T) {
	mt.NeedRoot(t)
	ids := []syscall.SysProcIDMap{{ContainerID: 0, HostID: 0, Size: 1}}
	attr := &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWUSER, UidMappings: ids, GidMappings: ids}
	for _, mayTrace := range []bool{true, false} {
		inner, outer := mt.StartWith(t, attr, "subject"), mt.Start(t, "subject")
		onThread(t, func(thread *Thread) error {
			if !mayTrace {
				if err := capset(thread.sets, 0); err != nil {
					return err
				}
			}
			for pid, want := range map[int]bool{inner.PID: false, outer.PID: true} {
				creds, standing := Lookup(uint32(pid), 0, 0)
				mt.Equal(t, "standing", standing, Known)
				mt.Equal(t, "has capabilities", creds.Caps != 0, want)
			}
			return nil
		})
	}
}

func TestExiting(t *testing.T) {
	child := mt.Start(t, "subject")
	pid := uint32(child.PID)
	mt.Equal(t, "a running process", Exiting(pid), false)
	mt.Check(t, unix.Kill(child.PID, unix.SIGKILL))
	mt.Check(t, unix.Waitid(unix.P_PID, child.PID, new(unix.Siginfo), unix.WEXITED|unix.WNOWAIT, nil))
	mt.Equal(t, "a zombie", Exiting(pid), true)
	child.Kill()
	mt.Equal(t, "a reaped process", Exiting(pid), true)
}

func TestPeerOf(t *testing.T) {
	path := mt.Scratch(t) + "/socket"
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	mt.Check(t, err)
	defer listener.Close()
	mt.Check(t, os.Chmod(path, 0o666))
	for _, groups := range [][]uint32{nil, manyGroups()} {
		child := mt.StartWith(t, asUser(groups), "subject")
		mt.Equal(t, "dial", child.Ask("dial "+path), "ok")
		conn, err := listener.AcceptUnix()
		mt.Check(t, err)
		peer, err := PeerOf(conn)
		mt.Check(t, err)
		mt.Check(t, conn.Close())
		mt.Equal(t, "peer", fmt.Sprint(peer), fmt.Sprint(Peer{PID: uint32(child.PID), UID: 1001, GID: 1002, Groups: groups}))
		for gid, want := range map[uint32]bool{1002: true, 100001: groups != nil, 0: false} {
			mt.Equal(t, "in group "+strconv.Itoa(int(gid)), peer.InGroup(gid), want)
		}
	}
}

func BenchmarkIdentify(b *testing.B) {
	for pid := uint32(os.Getpid()); b.Loop(); {
		Identify(pid, 0, 0)
	}
}

func BenchmarkLookup(b *testing.B) {
	for pid, uid, gid := uint32(os.Getpid()), uint32(os.Getuid()), uint32(os.Getgid()); b.Loop(); {
		Lookup(pid, uid, gid)
	}
}

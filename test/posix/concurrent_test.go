package posix

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestUsersCreateFilesAtOnce(t *testing.T) {
	users, names := []harness.User{alice, bob, carol}, harness.Numbered("f", 5000)
	eachWay(t, harness.Tmpfs, func(t *testing.T, p *place) {
		p.start()
		home := func(uid uint32) string { return fmt.Sprint(uid, "/") }
		for _, u := range users {
			p.Mkdir(home(u.UID))
			p.Own(home(u.UID), u.UID, u.GID, 0o700)
		}
		entries := p.during(func() {
			harness.Together(t, len(users), func(i int) error {
				return users[i].Do(func() error {
					for _, name := range names {
						if err := tryOpen(p.Path(home(users[i].UID)+name), unix.O_CREAT|unix.O_WRONLY); err != nil {
							return err
						}
					}
					return nil
				})
			})
		})
		if !p.plain {
			harness.Equal(t, "creations", len(harness.OfType(entries, format.TypeCreate)), len(users)*len(names))
			p.Stop()
			harness.Equal(t, "state that is not root's", p.allowed(root, "find .lustre ! -uid 0 -o ! -gid 0"), "")
		}
		for _, e := range entries {
			if !strings.HasPrefix(p.Rel(e.Path), home(e.Caller.UID)) {
				t.Fatalf("%s is credited to user %d", p.Brief(e), e.Caller.UID)
			}
		}
		for _, u := range users {
			owners := p.allowed(root, "find "+home(u.UID)+" -type f -printf '%U:%G:%m\\n' | uniq -c")
			harness.Equal(t, "count, owner and mode", strings.TrimSpace(owners), fmt.Sprintf("%d %d:%d:644", len(names), u.UID, u.GID))
		}
	})
}

var lockers = map[string]struct {
	syscall int
	lock    func(fd int) error
}{
	"flock": {unix.SYS_FLOCK, func(fd int) error { return unix.Flock(fd, unix.LOCK_EX) }},
	"posix": {unix.SYS_FCNTL, func(fd int) error { return lockRange(fd, unix.F_SETLKW) }},
	"ofd":   {unix.SYS_FCNTL, func(fd int) error { return lockRange(fd, unix.F_OFD_SETLKW) }},
}

func lockRange(fd, command int) error {
	return unix.FcntlFlock(uintptr(fd), command, &unix.Flock_t{Type: unix.F_WRLCK})
}

func holdLock(args []string) error {
	fd, err := unix.Open(args[1], unix.O_RDWR, 0)
	if err != nil {
		return err
	}
	if err := lockers[args[0]].lock(fd); err != nil {
		return err
	}
	fmt.Println("locked")
	time.Sleep(2 * harness.Patience)
	return errors.New("not killed")
}

func TestLockPassesOnWhenItsHolderDies(t *testing.T) {
	// Threads of one process cannot wait for each other's POSIX locks, but can for OFD locks.
	for holderKind, waiterKind := range map[string]string{"flock": "flock", "posix": "ofd"} {
		t.Run(holderKind, func(t *testing.T) {
			asPlain(t, func(t *testing.T, p *place) {
				p.Touch("f")
				holder := p.Child(root, "lock", holderKind, p.Path("f"))
				holder.WaitForOutput("locked")
				impatient := p.Child(root, "lock", holderKind, p.Path("f"))
				harness.WaitInSyscall(t, impatient.PID(), lockers[holderKind].syscall)

				var holders atomic.Int32
				var waiters []<-chan error
				for range 50 {
					f, tid := p.Open("f", os.O_RDWR), make(chan int)
					waiters = append(waiters, harness.Go(func() error {
						runtime.LockOSThread()
						defer runtime.UnlockOSThread()
						defer f.Close()
						tid <- unix.Gettid()
						err := lockers[waiterKind].lock(fd(f))
						defer holders.Add(-1)
						if holders.Add(1) > 1 {
							return errors.New("two hold the lock")
						}
						return errors.Join(err, f.Sync())
					}))
					harness.WaitInSyscall(t, <-tid, lockers[waiterKind].syscall)
				}
				p.Write("f", "the mount still answers")
				impatient.Signal(unix.SIGTERM)
				harness.Equal(t, "the interrupted waiter's output", impatient.Wait().Stdout, "")
				harness.Equal(t, "waiters that did not wait", slices.ContainsFunc(waiters, func(c <-chan error) bool { return len(c) > 0 }), false)
				holder.Signal(unix.SIGKILL)
				for _, waiter := range waiters {
					harness.Check(t, harness.Receive(t, "the lock", waiter))
				}
			})
		})
	}
}

// Each file holds its own inode number, so content that is reached through the wrong file shows.
func createSigned(path string) error { return withInode(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY) }

func readSigned(path string) error { return withInode(path, os.O_RDONLY) }

func withInode(path string, flags int) error {
	f, err := os.OpenFile(path, flags, 0o644)
	if err != nil {
		return err
	}
	defer f.Close()
	var st unix.Stat_t
	if err := unix.Fstat(fd(f), &st); err != nil {
		return fmt.Errorf("fstat of an open file: %s", err.Error())
	}
	signature := fmt.Sprint(st.Ino)
	if flags&os.O_CREATE != 0 {
		_, err = f.WriteString(signature)
		return err
	}
	content, err := io.ReadAll(f)
	if len(content) > 0 && string(content) != signature {
		return fmt.Errorf("inode %s holds %q", signature, content)
	}
	return err
}

func TestWorkersFightOverAFewNames(t *testing.T) {
	harness.EachSeed(t, []uint64{1}, fightOverAFewNames)
}

func fightOverAFewNames(t *testing.T, seed uint64) {
	operations := []func(a, b string) error{
		func(a, _ string) error { return createSigned(a) },
		func(a, _ string) error { return readSigned(a) },
		func(a, _ string) error { return unix.Mkdir(a, 0o755) },
		func(a, _ string) error { return unix.Rmdir(a) },
		func(a, _ string) error { return unix.Unlink(a) },
		unix.Link,
		unix.Rename,
	}
	lostRaces := []syscall.Errno{0, unix.ENOENT, unix.EEXIST, unix.EISDIR, unix.ENOTDIR, unix.ENOTEMPTY, unix.EPERM, unix.EINVAL}
	names := []string{"a", "b", "c", "a/x", "b/x"}
	everywhere(t, harness.Ext4, func(t *testing.T, p *place) {
		entries := p.during(func() {
			harness.Together(t, 4, func(worker int) error {
				random := rand.New(rand.NewPCG(seed, uint64(worker)))
				for range 1500 {
					i, a, b := random.IntN(len(operations)), pick(random, names...), pick(random, names...)
					if err := operations[i](p.Path(a), p.Path(b)); !slices.Contains(lostRaces, format.ErrnoOf(err)) {
						return fmt.Errorf("operation %d on %s and %s: %w", i, a, b, err)
					}
				}
				return nil
			})
		})
		created := map[format.FID]bool{}
		for _, e := range harness.OfType(entries, format.TypeCreate) {
			if e.Result != 0 {
				continue
			}
			harness.Equal(t, fmt.Sprint(e.FID, " was given out before"), created[e.FID], false)
			created[e.FID] = true
			if path, err := p.Client().FIDToPath(harness.Context(t), e.FID); err == nil {
				harness.Equal(t, "FID of "+path, p.FID(p.Rel(path)), e.FID)
			} else {
				harness.WantErrno(t, "a dead FID", err, unix.ENOENT)
			}
		}
	})
}

func TestMoreFilesThanTheServerHasDescriptors(t *testing.T) {
	harness.NeedTools(t, "prlimit")
	names := harness.Numbered("f", 50000)
	eachWay(t, harness.Tmpfs, func(t *testing.T, p *place) {
		p.Touch(names...)
		dirs := harness.Numbered("d", 2000)
		p.Mkdir(dirs...)
		p.Wrapper = []string{"prlimit", "--nofile=1024:1024"}
		p.start()
		harness.Together(t, 2, func(worker int) error {
			for i := worker; i < len(names); i += 2 {
				if _, err := os.Lstat(p.Path(names[i])); err != nil {
					return err
				}
			}
			return nil
		})
		for _, dir := range dirs {
			p.Touch(dir + "/f")
		}
		p.Write(names[0], "still reachable")
		p.Write(dirs[0]+"/f", "still reachable")
	})
}

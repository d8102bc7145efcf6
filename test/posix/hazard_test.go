package posix

import (
	"os"
	"os/exec"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestRefusalLeavesMountsInPlace(t *testing.T) {
	v := startAudit(t)
	v.Shell(root, "mkdir -m 700 private; mkdir -p private/a/m").OK()
	point := v.Path("private/a/m")
	harness.Check(t, unix.Mount("scratch", point, "tmpfs", 0, ""))
	t.Cleanup(func() { _ = unix.Unmount(point, unix.MNT_DETACH) })
	feed := v.NewFeed(format.Global, "--mask", "err")
	wantRefusal(t, v.Shell(alice, "cat private/a/m/f"), unix.ENOMEM)
	harness.WantLines(t, "mounts", harness.MountsBelow(t, point), []string{point})
	v.Expect(feed, "open private/a EACCES")
}

func TestRefusedSearchReachesTheMembersFileset(t *testing.T) {
	v := startAudit(t)
	v.Shell(root, "mkdir -m 700 private; touch private/secret private/other").OK()
	v.NewFileset("secrets", "private/secret")
	feed := v.NewFeed("secrets", "--mask", "err")
	wantRefusal(t, v.Shell(alice, "cat private/other private/secret"), unix.EACCES)
	harness.Equal(t, "file", v.Expect(feed, "open private/secret EACCES")[0].FID, v.FID("private/secret"))
}

func TestRunningProgramIsNotTruncated(t *testing.T) {
	everywhere(t, harness.Tmpfs, func(t *testing.T, p *place) {
		p.allowed(root, `cp "$(command -v sleep)" sleep`)
		program := harness.Spawn(t, exec.Command(p.Path("sleep"), "600"))
		harness.WantErrno(t, "open", tryOpen(p.Path("sleep"), unix.O_RDONLY|unix.O_TRUNC), unix.ETXTBSY)
		p.allowed(root, `cmp "$(command -v sleep)" sleep`)
		program.Signal(unix.SIGKILL)
		program.Wait()
	})
}

func TestHardLinksAreReportedByTheNameThatWasUsed(t *testing.T) {
	everywhere(t, harness.Tmpfs, func(t *testing.T, p *place) {
		p.allowed(root, "echo x >a; ln a b")
		entries := p.during(func() { p.allowed(root, "[ -e b ]; echo y >>a; [ -e a ]; echo z >>b") })
		p.wantEntries(t, harness.OfType(entries, format.TypeWrite), "write a", "write b")
	})
}

func TestAppendOnlyFileCannotBeOverwritten(t *testing.T) {
	eachWay(t, harness.Ext4, func(t *testing.T, p *place) {
		p.allowed(root, "printf 0123 >log; chattr +a log")
		p.start()
		f := p.Open("log", os.O_RDWR|os.O_APPEND)
		_, err := f.WriteString("4")
		harness.Check(t, err)
		if mapping, err := unix.Mmap(fd(f), 0, 4, unix.PROT_WRITE, unix.MAP_SHARED); err == nil {
			harness.Check(t, unix.Munmap(mapping))
		}
		if _, err := unix.FcntlInt(f.Fd(), unix.F_SETFL, 0); err == nil {
			_, err = unix.Pwrite(fd(f), []byte("X"), 0)
			harness.WantErrno(t, "a write in place", err, unix.EPERM)
		}
		harness.Equal(t, "contents", p.Read("log"), "01234")
	})
}

func TestOneUserCannotTakeEveryDescriptor(t *testing.T) {
	v := harness.Start(t, harness.Options{Wrapper: []string{"setpriv", "--bounding-set=-sys_resource", "prlimit", "--nofile=1024"}})
	v.Write("f", "text")
	err := alice.Do(func() error {
		for {
			fd, err := unix.Open(v.Path("f"), unix.O_RDONLY|unix.O_CLOEXEC, 0)
			if err != nil {
				return err
			}
			t.Cleanup(func() { unix.Close(fd) })
		}
	})
	harness.WantErrno(t, "the open too many", err, unix.ENFILE)
	harness.Equal(t, "what another user reads", v.Shell(bob, "cat f").OK().Text(), "text")
	harness.Equal(t, "problems in status", len(v.Status().Problems), 1)
}

func TestAddedFileSurvivesASaveThroughABackup(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	v.Write("conf", "old")
	v.NewFileset("one", "conf")
	feed := v.NewFeed("one", "--mask", "write")
	for range 3 {
		v.Shell(root, "mv conf conf~; echo new >conf; rm conf~").OK()
		v.Expect(feed, "write conf")
	}
}

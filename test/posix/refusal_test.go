package posix

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func startAudit(t *testing.T) *harness.Volume {
	t.Helper()
	return harness.Start(t, harness.Options{Flags: auditFlags})
}

func TestAuditOfTwoUsers(t *testing.T) {
	v := startAudit(t)
	v.Chmod(".", 0o777)
	v.Shell(alice, "echo a >A; umask 077; echo b >B").OK()
	feed := v.NewFeed(format.Global, "--mask", "file,err")
	v.Shell(alice, "cat A").OK()
	v.Peek(feed) // The close reaches the server after cat has ended.
	v.Shell(alice, "rm A").OK()
	wantRefusal(t, v.Shell(bob, "cat B"), unix.EACCES)

	text := v.Feedcat(feed, "--drain", "--peek").OK().Stdout
	if want := "type=OPEN rc=-EACCES name=" + v.Path("B"); !strings.Contains(text, want) {
		t.Errorf("want %q in:\n%s", want, text)
	}
	entries := v.Expect(feed, "open A", "read A", "close A", "unlink A last_link", "open B EACCES")
	for _, e := range entries[:4] {
		harness.Equal(t, "user of "+v.Brief(e), e.Caller.UID, alice.UID)
	}
	refusal := entries[4]
	harness.Equal(t, "refused user", refusal.Caller.UID, bob.UID)
	harness.Equal(t, "refused program", refusal.Caller.Comm, "cat")
	harness.Equal(t, "refused file", refusal.FID, v.FID("B"))
}

func TestFailedRequestsOfEveryType(t *testing.T) {
	v := startAudit(t)
	v.Shell(root, "mkdir -p full/d; mkdir -m 700 private; mkdir -m 777 open; touch f private/f").OK()
	v.Shell(carol, ": >open/mine; mkdir -p open/full/d").OK()
	failures, successes := v.NewFeed(format.Global, "--mask", "err"), v.NewFeed(format.Global, "--mask", "file")
	at := v.Path
	for want, request := range map[string]func() error{
		"create new EACCES":          func() error { return tryOpen(at("new"), unix.O_CREAT|unix.O_WRONLY) },
		"create dir EACCES":          func() error { return unix.Mkdir(at("dir"), 0o755) },
		"open f EACCES":              func() error { return tryOpen(at("f"), unix.O_WRONLY) },
		"open private EACCES":        func() error { return tryOpen(at("private"), unix.O_DIRECTORY) },
		"open private/f EACCES":      func() error { return unix.Stat(at("private/f"), new(unix.Stat_t)) },
		"write f EACCES":             func() error { return unix.Truncate(at("f"), 1) },
		"attrib f EPERM":             func() error { return unix.Chmod(at("f"), 0o777) },
		"attrib f EACCES":            func() error { return unix.Setxattr(at("f"), "user.a", []byte("1"), 0) },
		"unlink f EACCES":            func() error { return unix.Unlink(at("f")) },
		"unlink open/full ENOTEMPTY": func() error { return unix.Rmdir(at("open/full")) },
		"rename open/mine g EACCES":  func() error { return unix.Rename(at("open/mine"), at("g")) },
		"link hard EACCES":           func() error { return unix.Link(at("open/mine"), at("hard")) },
		"link soft EACCES":           func() error { return unix.Symlink("f", at("soft")) },
	} {
		err := carol.Do(request)
		e := v.Expect(failures, want)[0]
		harness.WantErrno(t, want, err, e.Result)
		harness.Equal(t, "caller of "+want, [3]uint32{e.Caller.UID, e.Caller.GID, e.Caller.PID},
			[3]uint32{carol.UID, carol.GID, uint32(os.Getpid())})
	}
	v.Expect(successes)

	v.Shell(carol, "! stat absent; ! cat full/absent; ls -l; echo x >>open/mine; cat open/mine").OK()
	v.Expect(failures)
}

func TestFailedWriteIsReported(t *testing.T) {
	v := harness.Start(t, harness.Options{
		Flags: auditFlags, FS: harness.NewFS(t, harness.Tmpfs, 1<<20), State: filepath.Join(harness.Scratch(t), "state"),
	})
	feed := v.NewFeed(format.Global, "--mask", "err", "--ratelimit")
	harness.WantErrno(t, "overfilling", harness.Append(v.Path("f"), strings.Repeat("x", 2<<20)), unix.ENOSPC)
	v.Expect(feed, "write f ENOSPC")
}

func TestFeedOfRefusalsNeedsTheFlagAtEveryStart(t *testing.T) {
	v := startAudit(t)
	feed := v.NewFeed(format.Global, "--mask", "err", "--name", "refusals")
	v.Stop()
	v.Lfs("mount", v.Dir, "--foreground").Fails(unix.EOPNOTSUPP, "--audit-refusals", feed)
	harness.WantLines(t, "mounts", v.Mounts(), nil)
	v.Start()
	v.Lfs("feed", "destroy", feed).OK()
	v.Flags = nil
	v.Restart()
}

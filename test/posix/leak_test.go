package posix

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestCachesLeakNothing(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		hidden := func(dir string) {
			t.Helper()
			for range 2 { // Again, once root has filled the caches.
				p.refused(t, alice, unix.EACCES, "stat "+dir+"/f", "cat "+dir+"/f", "ls "+dir, "readlink -v "+dir+"/l", "stat "+dir+"/absent")
				p.allowed(root, "cd "+dir+"; ls -l; cat f l; ! stat absent")
			}
		}
		p.allowed(root, "for d in private closing moving; do mkdir $d; echo text >$d/f; ln -s f $d/l; done; chmod 700 private")
		hidden("private")

		p.allowed(alice, "for d in closing moving; do ls -l $d; cat $d/f $d/l; ! stat $d/absent; done")
		p.Chmod("closing", 0o700)
		hidden("closing")
		p.Rename("moving", "private/moved")
		hidden("private/moved")

		p.Write("public", "text")
		p.allowed(alice, "cat public")
		p.Rename("public", "private/file")
		p.refused(t, alice, unix.EACCES, "stat private/file")

		p.Own("closing", alice.UID, 0, 0o700)
		p.allowed(alice, "cat closing/f")
		harness.Check(t, os.Chown(p.Path("closing"), int(bob.UID), -1))
		hidden("closing")
	})
}

func TestPrivateFIFOAndSocket(t *testing.T) {
	asPlain(t, func(t *testing.T, p *place) {
		harness.Check(t, unix.Mkfifo(p.Path("fifo"), 0o600))
		listener, err := net.Listen("unix", p.Path("socket"))
		harness.Check(t, err)
		defer listener.Close()
		for name, use := range map[string]func() error{
			"fifo": func() error { return tryOpen(p.Path("fifo"), unix.O_RDWR|unix.O_NONBLOCK) },
			"socket": func() error {
				conn, err := net.Dial("unix", p.Path("socket"))
				if err != nil {
					return err
				}
				return conn.Close()
			},
		} {
			p.Chmod(name, 0o666)
			harness.WantErrno(t, "a public "+name, alice.Do(use), 0)
			p.Chmod(name, 0o600)
			harness.WantErrno(t, "root and a private "+name, use(), 0)
			harness.WantErrno(t, "a private "+name, alice.Do(use), unix.EACCES)
		}
	})
}

func TestSwappedInSymlinkIsNotFollowed(t *testing.T) {
	eachWay(t, harness.Ext4, func(t *testing.T, p *place) {
		backing := p.Tree
		if !p.plain {
			backing = harness.NewTree(t, p.Dir+".backing")
			p.Backing, p.BackingDir = true, backing.Dir
		}
		bait := harness.NewTree(t, filepath.Join(p.FS.Dir, "bait"))
		bait.Write("f", "untouched")
		want := bait.Snapshot()
		p.start()
		p.Mkdir("d")
		p.Write("d/f", "ours")
		dir := p.Open("d", os.O_RDONLY)

		// Behind the kernel's back, which is what a race against the server amounts to.
		backing.Rename("d", "moved")
		backing.Symlink(bait.Dir, "d")
		harness.Check(t, unix.Mkdirat(fd(dir), "new", 0o755))
		harness.Check(t, unix.Fchmodat(fd(dir), "f", 0o600, 0))
		harness.Check(t, unix.Unlinkat(fd(dir), "f", 0))
		harness.WantLines(t, "the symlink's target", bait.Snapshot(), want)
		harness.WantLines(t, "the directory", backing.Names(), []string{"d symlink", "moved dir", "moved/new dir"})
	})
}

func TestStateIsOutOfReach(t *testing.T) {
	for way, flags := range map[string][]string{"mount": nil, "audit": auditFlags} {
		t.Run(way, func(t *testing.T) {
			v := harness.Start(t, harness.Options{Flags: flags, Backing: true})
			backing := harness.NewTree(t, v.BackingDir)
			feed, before := v.NewFeed(format.Global, "--mask", "replicate"), backing.Stat(".lustre")
			v.Chmod(".", 0o777)
			v.Shell(alice, "mkdir dir; : >file").OK()
			state, err := os.ReadDir(v.StateDir())
			harness.Check(t, err)
			v.Drain(feed)
			for _, u := range []harness.User{root, alice} {
				harness.WantLines(t, "the top", v.Shell(u, "ls -A").OK().Lines(), []string{"dir", "file"})
				harness.WantLines(t, ".lustre", v.Shell(u, "ls -A .lustre").OK().Lines(), []string{"feed"})
				for _, file := range state {
					if file.Name() != format.FeedDirName {
						wantRefusal(t, v.Shell(u, `stat ".lustre/$1"`, file.Name()), unix.ENOENT)
					}
				}
				for _, script := range []string{
					"mv .lustre taken", "mv -T dir .lustre", "rmdir .lustre", "chmod 777 .lustre", "chown 1 .lustre",
					": >.lustre/new", "mkdir .lustre/new", "mv file .lustre/", "ln file .lustre/", "ln -s file .lustre/new",
					"unlink .lustre/feed", "mv .lustre/feed taken", "mv -T file .lustre/feed", "ln -P .lustre/feed taken",
				} {
					if r := v.Shell(u, script); r.Code == 0 {
						t.Errorf("user %d: want a failure from %v", u.UID, r)
					}
				}
				exchange := func() error {
					return unix.Renameat2(unix.AT_FDCWD, v.Path("dir"), unix.AT_FDCWD, v.Path(".lustre"), unix.RENAME_EXCHANGE)
				}
				if u.Do(exchange) == nil {
					t.Errorf("user %d exchanged .lustre", u.UID)
				}
			}
			v.Expect(feed)
			after := backing.Stat(".lustre")
			harness.Equal(t, "inode, mode and owner", [3]uint64{after.Ino, uint64(after.Mode), uint64(after.Uid)},
				[3]uint64{before.Ino, uint64(before.Mode), 0})

			// Below the top the name is an ordinary one.
			harness.Equal(t, "a deeper .lustre", v.Shell(alice, "mkdir dir/.lustre; ls -A dir").OK().Text(), ".lustre")
		})
	}
}

func TestBackingMountFlagsCarryOver(t *testing.T) {
	for _, c := range []struct {
		name   string
		flag   uintptr
		script string
		errno  syscall.Errno
	}{
		{"noexec", unix.MS_NOEXEC, "./id", unix.EACCES},
		{"nodev", unix.MS_NODEV, ": <null", unix.EACCES},
		{"ro", unix.MS_RDONLY, ": >>writable", unix.EROFS},
		{"nosuid", unix.MS_NOSUID, "", 0},
		{"none", 0, "", 0},
	} {
		t.Run(c.name, func(t *testing.T) {
			eachWay(t, harness.Tmpfs, func(t *testing.T, p *place) {
				p.allowed(root, `install -m 4755 "$(type -P id)" id; mknod -m 666 null c 1 3; install -m 666 /dev/null writable`)
				p.FS.SetFlags(c.flag)
				p.State = filepath.Join(p.Outside, "state")
				p.start()
				switch c.name {
				case "nosuid":
					harness.Equal(t, "effective uid", p.allowed(alice, "./id -u"), fmt.Sprint(alice.UID))
				case "none":
					harness.Equal(t, "effective uid", p.allowed(alice, "./id -u"), "0")
					// With refusals audited nothing checks who opens a device, so nobody may.
					harness.Equal(t, "a device opens", p.Shell(alice, ": <null").Code == 0, !p.audit)
				default:
					p.refused(t, alice, c.errno, c.script)
				}
			})
		})
	}
}

package feeds

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

func TestEntriesDescribeFileAndCaller(t *testing.T) {
	harness.MountOnly(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Mkdir("d")
		v.Chmod("d", 0o777)
		feed := v.NewFeed(format.Global)
		before := format.Now()
		shell := harness.Spawn(t, harness.Alice.Command(v.Script("echo hello >d/f")))
		shell.Wait().OK()
		entries := v.Expect(feed, "create d/f", "open d/f", "write d/f", "close d/f finished")
		after := format.Now()
		for _, e := range entries {
			what := e.Type.String() + ": "
			harness.Equal(t, what+"FID", e.FID, v.FID("d/f"))
			harness.Equal(t, what+"parent", e.Parent, v.FID("d"))
			harness.Equal(t, what+"kind", e.Kind(), "file")
			harness.Equal(t, what+"caller", e.Caller,
				format.Caller{UID: harness.Alice.UID, GID: harness.Alice.GID, PID: uint32(shell.PID()), Comm: "bash"})
			if e.Time < before || e.Time > after || e.Epoch == 0 {
				t.Errorf("%stime %d is not within %d-%d, or epoch %d is unset", what, e.Time, before, after, e.Epoch)
			}
		}
		harness.Equal(t, "open flags", entries[1].OpenFlags&unix.O_ACCMODE, unix.O_WRONLY)
		closed, st := entries[3], v.Stat("d/f")
		harness.Equal(t, "mode", closed.Mode, unix.S_IFREG|0o644)
		harness.Equal(t, "size", closed.Stat.Size, 6)
		harness.Equal(t, "mtime", closed.Stat.Mtime.UTC().UnixNano(), st.Mtim.Nano())
	})
}

func TestKindsOfNewFiles(t *testing.T) {
	harness.MountOnly(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "file")
		v.Mkdir("dir")
		v.Touch("file")
		for _, kind := range []uint32{unix.S_IFIFO, unix.S_IFSOCK, unix.S_IFCHR, unix.S_IFBLK} {
			harness.Check(t, unix.Mknod(v.Path(format.KindOf(kind)), kind|0o600, int(unix.Mkdev(240, 1))))
		}
		v.Symlink("../anywhere", "symlink")
		v.Link("file", "hard")
		v.Names() // Listing a directory is not logged.
		entries := v.Expect(feed, "create dir", "create file", "create fifo", "create socket", "create char", "create block",
			"link symlink", "link hard")
		for _, e := range entries[:7] {
			harness.Equal(t, "kind", e.Kind(), v.Rel(e.Path))
		}
		harness.Equal(t, "symlink's target", entries[6].Target, "../anywhere")
		harness.Equal(t, "hard link's target", entries[7].Target, v.Path("file"))
		harness.Equal(t, "hard link's FID", entries[7].FID, entries[1].FID)
	})
}

func TestRemovalsSayWhatIsGone(t *testing.T) {
	harness.MountOnly(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Touch("a", "b", "c", "d")
		v.Link("a", "a2")
		v.Link("a", "a3")
		a, b, c, d := v.FID("a"), v.FID("b"), v.FID("c"), v.FID("d")
		feed := v.NewFeed(format.Global)
		v.Remove("a3")
		v.Rename("b", "a2")
		v.Rename("c", "a")
		harness.Check(t, unix.Renameat2(unix.AT_FDCWD, v.Path("a"), unix.AT_FDCWD, v.Path("d"), unix.RENAME_EXCHANGE))
		v.Remove("a")
		entries := v.Expect(feed, "unlink a3", "rename b a2 replaced", "rename c a last_link replaced",
			"rename a d exchange", "unlink a last_link")
		for i, want := range [][2]format.FID{{a}, {b, a}, {c, a}, {c, d}, {d}} {
			harness.Equal(t, "FIDs of "+v.Brief(entries[i]), [2]format.FID{entries[i].FID, entries[i].Other}, want)
		}
	})
}

func TestAttribSaysWhatChanged(t *testing.T) {
	harness.MountOnly(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Write("f", "text")
		feed, f := v.NewFeed(format.Global, "--mask", "attrib,write"), v.Path("f")
		changed := func(err error, brief string, want format.Changed) format.Entry {
			t.Helper()
			harness.Check(t, err)
			e := v.Expect(feed, brief)[0]
			harness.Equal(t, "changed", fmt.Sprint(e.Changed.Words()), fmt.Sprint(want.Words()))
			return e
		}
		harness.Equal(t, "mode", changed(os.Chmod(f, 0o600), "attrib f", format.ChangedMode).Mode, unix.S_IFREG|0o600)
		harness.Equal(t, "owner", changed(os.Chown(f, 7, -1), "attrib f", format.ChangedOwner).Stat.Owner, 7)
		harness.Equal(t, "group", changed(os.Chown(f, -1, 8), "attrib f", format.ChangedGroup).Stat.Group, 8)
		e := changed(os.Chtimes(f, time.Unix(1, 2), time.Unix(3, 4)), "attrib f", format.ChangedAtime|format.ChangedMtime)
		harness.Equal(t, "times", [2]format.FileTime{e.Stat.Atime, e.Stat.Mtime}, [2]format.FileTime{{Sec: 1, Nsec: 2}, {Sec: 3, Nsec: 4}})
		harness.Equal(t, "xattr set", changed(unix.Setxattr(f, "user.a", []byte("1"), 0), "attrib f", format.ChangedXattr).Xattr, "user.a")
		harness.Equal(t, "xattr removed", changed(unix.Removexattr(f, "user.a"), "attrib f", format.ChangedXattr).Xattr, "user.a")
		harness.Equal(t, "size", changed(os.Truncate(f, 2), "write f", format.ChangedSize).Stat.Size, 2)
	})
}

func TestEachOpenGivesOneRead(t *testing.T) {
	harness.MountOnly(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Write("f", strings.Repeat("x", 3<<20))
		v.Read("f") // The page cache must not hide the reads that follow.
		harness.Check(t, os.Chtimes(v.Path("f"), time.Unix(1, 0), time.Time{}))
		feed := v.NewFeed(format.Global, "--mask", "read,attrib")
		for range 3 {
			v.Read("f")
			if e := v.Expect(feed, "read f")[0]; e.Stat.Atime.Sec <= 1 {
				t.Errorf("the entry has the atime from before the read: %v", e.Stat.Atime)
			}
		}
		harness.Check(t, v.Open("f", os.O_RDONLY).Close())
		v.Expect(feed)
	})
}

func TestWritesAreFoldedButNeverWithheld(t *testing.T) {
	harness.MountOnly(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "write,attrib")
		f, began := v.Open("f", os.O_WRONLY|os.O_CREATE), time.Now()
		for range 200 {
			write(t, f, "x")
		}
		entries := v.Drain(feed)
		if most := 1 + int(time.Since(began)/time.Second); len(entries) == 0 || len(entries) > most {
			t.Fatalf("got %d entries, want 1 to %d", len(entries), most)
		}
		harness.Equal(t, "size", entries[len(entries)-1].Stat.Size, 200)

		write(t, f, "x")
		v.Chmod("f", 0o600)
		v.Expect(feed, "write f", "attrib f")

		// Nothing but the passing of time brings this one out.
		r := v.OpenFeed(feed, llapi.ReadOptions{})
		write(t, f, "x")
		harness.Equal(t, "size while still open", next(t, r, 1)[0].Stat.Size, 202)
	})
}

func TestOnlyTheLastWritersCloseIsFinished(t *testing.T) {
	harness.MountOnly(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Touch("f")
		feed := v.NewFeed(format.Global, "--mask", "open")
		closes := func(f *os.File, want string) {
			t.Helper()
			v.Drain(feed)
			harness.Check(t, f.Close())
			v.Expect(feed, want)
		}
		closes(v.Open("f", os.O_WRONLY), "close f")
		closes(v.Open("empty", os.O_WRONLY|os.O_CREATE), "close empty finished")

		first, last, reader := v.Open("f", os.O_WRONLY), v.Open("f", os.O_RDWR), v.Open("f", os.O_RDONLY)
		write(t, first, "text")
		closes(first, "close f")
		closes(last, "close f finished")
		closes(reader, "close f")
		closes(v.Open("f", os.O_WRONLY|os.O_TRUNC), "close f finished")
	})
}

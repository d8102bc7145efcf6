package watch

import (
	"errors"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// Each case runs while the server is paused, so the kernel merges all that it can and
// the tree has moved on before any event is read.
func TestEventsReadLate(t *testing.T) {
	v := start(t)
	for _, c := range []struct {
		name, before, mask string
		work               func(d harness.Tree)
		want               []string
	}{
		{"a file's whole life", "", "file", func(d harness.Tree) { d.Write("a", "x"); d.Touch("b"); d.Remove("a"); d.Touch("c") },
			[]string{"create a", "open a", "write a", "close a finished", "create b", "unlink a last_link", "create c"}},
		{"there and back and gone", "", "replicate", func(d harness.Tree) { d.Touch("a"); d.Rename("a", "b"); d.Rename("b", "a"); d.Remove("a") },
			[]string{"create a", "rename a b", "rename b a", "unlink a last_link"}},
		{"a repeated rename", "touch a", "rename", func(d harness.Tree) { d.Rename("a", "b"); d.Rename("b", "a"); d.Rename("a", "b") },
			[]string{"rename a b", "rename b a", "rename a b uncertain"}},
		{"a repeated rename on the way", "mkdir a", "rename,create",
			func(d harness.Tree) {
				d.Rename("a", "b")
				d.Rename("b", "a")
				d.Rename("a", "b")
				d.Rename("b", "c")
				d.Touch("c/f")
			},
			[]string{"rename a b", "rename b a", "rename a b uncertain", "rename b c", "create c/f"}},
		{"exchanges", "touch a; mkdir b", "rename", func(d harness.Tree) {
			for range 3 {
				harness.Check(t, exchange(d.Path("a"), d.Path("b")))
			}
		}, []string{"rename a b exchange", "rename a b exchange", "rename a b uncertain exchange"}},
		{"a directory's whole life", "", "replicate", func(d harness.Tree) { d.Mkdir("d/e"); d.Touch("d/e/f"); d.Remove("d/e/f", "d/e", "d") },
			[]string{"create d", "create d/e", "create d/e/f", "unlink d/e/f last_link", "unlink d/e last_link", "unlink d last_link"}},
		{"a name given back", "touch a; ln a b", "delete,link", func(d harness.Tree) { d.Remove("b"); d.Link("a", "b") },
			[]string{"unlink b uncertain", "link b"}},
		{"delivery by link", "", "replicate", func(d harness.Tree) { d.Write("tmp", "x"); d.Link("tmp", "new"); d.Remove("tmp") },
			[]string{"create tmp", "write tmp", "link new", "unlink tmp"}},
		{"a replaced file", "touch a b c d; ln d d2", "rename", func(d harness.Tree) { d.Rename("a", "b"); d.Rename("c", "d") },
			[]string{"rename a b last_link replaced", "rename c d replaced"}},
		{"an unlink after a rename", "touch a c", "rename,delete", func(d harness.Tree) { d.Rename("a", "b"); d.Remove("c") },
			[]string{"rename a b", "unlink c last_link"}},
		{"a renamed ancestor", "mkdir -p a/b/c", "create", func(d harness.Tree) { d.Touch("a/b/c/1"); d.Rename("a/b", "z"); d.Touch("z/c/2") },
			[]string{"create a/b/c/1", "create z/c/2"}},
		{"a write on either side of an ancestor's move", "mkdir -p a/b; touch a/b/f", "write", func(d harness.Tree) {
			d.Write("a/b/f", "x")
			d.Rename("a", "z")
			d.Write("z/b/f", "y")
		}, []string{"write a/b/f", "write z/b/f uncertain"}},
		{"the move of a new ancestor", "mkdir a b; touch a/f", "write", func(d harness.Tree) {
			d.Write("a/f", "x")
			d.Rename("a", "b/a")
			d.Rename("b", "c")
			d.Write("c/a/f", "y")
		}, []string{"write a/f", "write b/a/f uncertain", "write c/a/f uncertain"}},
		{"a move after the name is gone", "mkdir a; touch a/f", "write", func(d harness.Tree) {
			d.Write("a/f", "x")
			d.Rename("a/f", "g")
			d.Rename("a", "z")
		}, []string{"write a/f"}},
		{"a deleted ancestor", "mkdir -p a/b; touch a/b/f", "write", func(d harness.Tree) { d.Write("a/b/f", "x"); d.Remove("a/b/f", "a/b", "a") },
			[]string{"write a/b/f"}},
		{"a replaced directory", "mkdir a b; touch b/f", "delete,rename", func(d harness.Tree) { d.Remove("b/f"); d.Rename("a", "b") },
			[]string{"unlink b/f last_link", "rename a b last_link replaced"}},
		{"a directory's attributes", "mkdir a", "file", func(d harness.Tree) { d.Names(); d.Chmod("a", 0o700) }, []string{"attrib a"}},
	} {
		d := harness.NewTree(t, v.Path(c.name))
		d.Shell(harness.Root, c.before).OK()
		feed := v.NewFeed(format.Global, "--mask", c.mask)
		v.Paused(func() { c.work(d) })
		view := &harness.Volume{Tree: d}
		harness.WantLines(t, c.name, view.Briefs(v.Drain(feed)), c.want)
		v.Lfs("feed", "destroy", feed).OK()
	}
}

func TestAFileThatIsFinishedAfterItsDirectoryMovesIn(t *testing.T) {
	for _, staging := range []string{"out", "../outside"} {
		v := start(t)
		v.Mkdir("in", staging+"/d")
		v.NewFileset("set", "in")
		feed := v.NewFeed("set", "--mask", "write,open")
		v.Paused(func() {
			f := v.Open(staging+"/d/f", os.O_WRONLY|os.O_CREATE)
			v.Rename(staging+"/d", "in/d")
			_, err := f.WriteString("x")
			harness.Check(t, errors.Join(err, f.Close()))
		})
		v.Expect(feed, "open in/d/f uncertain", "write in/d/f uncertain", "close in/d/f finished uncertain")
	}
}

func TestANameThatWasSeenMakesAFileAMember(t *testing.T) {
	v := start(t)
	v.Mkdir("in")
	v.Touch("in/f")
	v.Link("in/f", "alias")
	v.NewFileset("set", "in")
	feed := v.NewFeed("set", "--mask", "write")
	v.Write("in/f", "x")
	v.Expect(feed, "write in/f")
	v.Write("alias", "y")
	if entries := v.Drain(feed); len(entries) != 1 || entries[0].FID != v.FID("alias") {
		t.Errorf("want one write to the file, got %q", v.Briefs(entries))
	}
}

func TestAMemberThatIsSavedBetweenModesStays(t *testing.T) {
	v := start(t)
	v.Touch("config")
	v.NewFileset("set", "config")
	feed := v.NewFeed("set", "--mask", "write")
	v.Stop()
	v.Write("tmp", "saved")
	v.Rename("tmp", "config")
	v.Mode = harness.Mount
	v.Start()
	v.Expect(feed, "gap", "write config rescan", "gap_end")
	v.Write("config", "more")
	v.Expect(feed, "write config")
}

func TestRateLimitFoldsAcrossLooks(t *testing.T) {
	v := start(t)
	v.Touch("a", "b")
	limited, full := v.NewFeed(format.Global, "--mask", "attrib", "--ratelimit"), v.NewFeed(format.Global, "--mask", "attrib")
	for _, name := range []string{"a", "a", "a", "b", "b", "a"} {
		v.Chmod(name, 0o600)
		v.Expect(full, "attrib "+name) // So the kernel merges nothing.
	}
	v.Expect(limited, "attrib a", "attrib b", "attrib a")
}

func TestFilesWithNoName(t *testing.T) {
	v, feed := startWithFeed(t, "write,link")
	v.Mkdir("d")
	f := v.Open("d/f", os.O_WRONLY|os.O_CREATE)
	v.Remove("d/f", "d")
	v.Drain(feed)
	_, err := f.WriteString("x")
	harness.Check(t, err)
	v.Expect(feed, "write d/f unlinked")

	tmp := v.Open(".", os.O_WRONLY|unix.O_TMPFILE)
	harness.Check(t, unix.Linkat(int(tmp.Fd()), "", unix.AT_FDCWD, v.Path("named"), unix.AT_EMPTY_PATH))
	v.Expect(feed, "link named")
}

// Once its dentry is evicted, a file that is opened by handle gives events with no name.
func TestFileOpenedByHandle(t *testing.T) {
	v := harness.New(t, harness.Options{Mode: harness.Watch, FS: harness.NewFS(t, harness.Ext4, 0)})
	v.Mkdir("d")
	v.Touch("d/f", "../other")
	var handles []unix.FileHandle
	for _, name := range []string{"../other", "d/f"} {
		handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, v.Path(name), 0)
		harness.Check(t, err)
		handles = append(handles, handle)
	}
	v.FS.Unmount()
	v.FS.Mount()
	v.Start()
	feed := v.NewFeed(format.Global, "--mask", "write")
	for _, handle := range handles {
		fd, err := unix.OpenByHandleAt(int(v.Open(".", os.O_RDONLY).Fd()), handle, unix.O_WRONLY|unix.O_CLOEXEC)
		harness.Check(t, err)
		_, err = unix.Write(fd, []byte("x"))
		harness.Check(t, err)
		unix.Close(fd)
	}
	v.Expect(feed, "write d/f")
}

func TestEditorsSaveKeepsAMember(t *testing.T) {
	v := start(t)
	v.Mkdir("etc")
	v.Touch("etc/config")
	v.NewFileset("set", "etc/config")
	save := func(dir string) {
		v.Write(dir+"/tmp", "saved")
		v.Rename(dir+"/tmp", dir+"/config")
	}
	save("etc") // With no feed, nothing sees this one.
	// For such a feed the kernel is not asked which file a rename replaces.
	feed := v.NewFeed("set", "--mask", "write")
	v.Paused(func() {
		v.Rename("etc", "moved")
		save("moved")
		save("moved")
		v.Rename("moved", "etc")
	})
	v.Expect(feed)
	v.Write("etc/config", "more")
	v.Expect(feed, "write etc/config")

	v.Kill()
	save("etc")
	v.Start()
	v.Expect(feed, "gap", "write etc/config rescan", "gap_end")
}

package watch

// These tests run the server as on kernels that have no FAN_RENAME, or no pidfds.

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/test/harness"
)

// linux510 is what a watch misses on Linux 5.10, and on RHEL 9.
const linux510 = "fanotify_rename,fanotify_pidfd"

func startWithout(t *testing.T, features string, fs *harness.FS) *harness.Volume {
	t.Helper()
	wrapper := []string{"env", kernel.WithoutVariable + "=" + features}
	return harness.Start(t, harness.Options{Mode: harness.Watch, Wrapper: wrapper, FS: fs})
}

// Each case runs while the server is paused, so the kernel merges all that it can.
func TestOlderKernelMergesOrdinaryWork(t *testing.T) {
	v := startWithout(t, linux510, harness.NewFS(t, harness.Ext4, 0))
	save := func(d harness.Tree, name string) { d.Write(name+".tmp", "x"); d.Rename(name+".tmp", name) }
	for _, c := range []struct {
		name, before string
		work         func(d harness.Tree)
		want         []string
	}{
		{"mkdir -p", "", func(d harness.Tree) { d.Mkdir("a/b/c") }, []string{"create a", "create a/b", "create a/b/c"}},
		{"a save", "touch f", func(d harness.Tree) { save(d, "f") }, []string{"create f.tmp", "rename f.tmp f last_link replaced"}},
		{"saves of two files", "", func(d harness.Tree) { save(d, "f"); save(d, "g") },
			[]string{"create f.tmp", "rename f.tmp f", "create g.tmp", "rename g.tmp g"}},
		{"two saves of a file", "", func(d harness.Tree) { save(d, "f"); save(d, "f") },
			[]string{"create f.tmp", "rename f.tmp f", "create f.tmp", "rename f.tmp f"}},
		{"a rotation", "touch log log.1", func(d harness.Tree) { d.Rename("log.1", "log.2"); d.Rename("log", "log.1"); d.Touch("log") },
			[]string{"rename log.1 log.2", "rename log log.1 uncertain", "create log"}},
		{"work in a moved directory", "mkdir -p a/b; touch a/b/old", func(d harness.Tree) {
			d.Touch("a/b/1")
			d.Rename("a", "z")
			d.Touch("z/b/2")
			d.Remove("z/b/old")
		}, []string{"create a/b/1", "rename a z", "create z/b/2", "unlink z/b/old last_link"}},
		{"a directory swapped in", "mkdir now next", func(d harness.Tree) { d.Rename("now", "last"); d.Rename("next", "now") },
			[]string{"rename now last", "rename next now"}},
		{"a tree made afresh", "mkdir d; touch d/f", func(d harness.Tree) { d.Remove("d/f", "d"); d.Mkdir("d"); d.Touch("d/f") },
			[]string{"unlink d/f last_link", "unlink d last_link", "create d", "create d/f"}},
		{"a temporary tree", "", func(d harness.Tree) { d.Mkdir("t/d"); d.Touch("t/d/f"); d.Remove("t/d/f", "t/d", "t") },
			[]string{"create t", "create t/d", "create t/d/f uncertain", "unlink t/d/f uncertain", "unlink t/d last_link", "unlink t last_link"}},
		{"an exchange", "touch a b", func(d harness.Tree) { harness.Check(t, exchange(d.Path("a"), d.Path("b"))) },
			[]string{"create a uncertain", "create b uncertain"}},
	} {
		d := harness.NewTree(t, v.Path(c.name))
		d.Shell(harness.Root, c.before).OK()
		feed := v.NewFeed(format.Global, "--mask", "create,link,delete,rename")
		v.Paused(func() { onOneThread(func() { c.work(d) }) })
		view := &harness.Volume{Tree: d}
		harness.WantLines(t, c.name, view.Briefs(v.Drain(feed)), c.want)
		v.Lfs("feed", "destroy", feed).OK()
	}
}

// pathsOf returns the sorted paths of the entries of some types. None may be in doubt.
func pathsOf(t *testing.T, v *harness.Volume, entries []format.Entry, types ...format.Type) (paths []string) {
	t.Helper()
	for _, e := range entries {
		if e.Event == format.EventGap || e.Flags&format.FlagUncertain != 0 {
			t.Fatalf("got %s %s", v.Brief(e), e.Reason)
		}
		if slices.Contains(types, e.Type) {
			paths = append(paths, v.Rel(e.Path))
		}
	}
	return harness.Sorted(paths)
}

// eachPace runs a test with a server that reads events as they come, and with one that is late.
func eachPace(t *testing.T, test func(t *testing.T, v *harness.Volume, run func(script string))) {
	for _, pace := range []string{"prompt", "late"} {
		t.Run(pace, func(t *testing.T) {
			v := startWithout(t, linux510, harness.NewFS(t, harness.Ext4, 0))
			test(t, v, func(script string) {
				work := func() { v.Shell(harness.Root, script).OK() }
				if pace == "late" {
					v.Paused(work)
				} else {
					work()
				}
			})
		})
	}
}

func TestOlderKernelFollowsTarAndRm(t *testing.T) {
	eachPace(t, func(t *testing.T, v *harness.Volume, run func(string)) {
		v.Shell(harness.Root, `mkdir -p t/{a,b,c,d}/{a,b,c}/{a,b,empty}
			touch t/{a,b,c,d}/f t/{a,b,c,d}/{a,b}/{a,b}/{1,2,3}; ln t/a/f t/hard; ln -s a t/soft; tar cf ../t.tar t`).OK()
		want := harness.Sorted(v.Shell(harness.Root, "find t").OK().Lines())
		feed := v.NewFeed(format.Global)

		run("rm -rf t")
		harness.WantLines(t, "removed", pathsOf(t, v, v.Drain(feed), format.TypeUnlink), want)

		run("tar xf ../t.tar")
		entries := v.Drain(feed)
		harness.WantLines(t, "unpacked", pathsOf(t, v, entries, format.TypeCreate, format.TypeLink), want)
		v.WantReplay(entries)
	})
}

func TestOlderKernelFollowsSQLite(t *testing.T) {
	harness.NeedTools(t, "sqlite3")
	eachPace(t, func(t *testing.T, v *harness.Volume, run func(string)) {
		feed := v.NewFeed(format.Global)
		run(`sqlite3 db 'pragma journal_mode=wal; create table t(n); insert into t values(1)'`)
		entries := v.Drain(feed)
		temporary := []string{"db-journal", "db-shm", "db-wal"}
		harness.WantLines(t, "created", pathsOf(t, v, entries, format.TypeCreate), append([]string{"db"}, temporary...))
		harness.WantLines(t, "removed", pathsOf(t, v, entries, format.TypeUnlink), temporary)
		wantAmong(t, v.Briefs(entries), "write db", "write db-wal")
	})
}

func TestOlderKernelNamesOnlyTheTrueCaller(t *testing.T) {
	for _, features := range []string{linux510, "fanotify_rename", "fanotify_pidfd"} {
		t.Run(features, func(t *testing.T) {
			v := startWithout(t, features, harness.NewFS(t, harness.Ext4, 0))
			v.Chmod(".", 0o777)
			feed := v.NewFeed(format.Global, "--mask", "create,rename")
			status := v.Lfs("status").OK().Lines()
			for feature := range strings.SplitSeq(features, ",") {
				wantAmong(t, status, "kernel_lacks: "+feature)
			}

			// A process is named once it is older than the last look at an empty queue.
			shell := harness.Spawn(t, harness.Alice.Command(v.Script(`for ((i = 0; ; i++)); do : >$i; sleep 0.02; done`)))
			alice := format.Caller{UID: harness.Alice.UID, GID: harness.Alice.GID, PID: uint32(shell.PID()), Comm: "bash"}
			unknown := format.Caller{UID: format.NoID, GID: format.NoID, PID: alice.PID}
			harness.WaitFor(t, "an entry that names its caller", func() bool {
				return slices.ContainsFunc(v.Drain(feed), func(e format.Entry) bool {
					if e.Caller != alice && e.Caller != unknown {
						t.Fatalf("the caller is %+v, not %+v", e.Caller, alice)
					}
					return e.Caller == alice
				})
			})
			shell.Signal(unix.SIGKILL)
			shell.Wait()
			v.Drain(feed)

			v.Paused(func() {
				shell = harness.Spawn(t, harness.Bob.Command(v.Script(": >a; exec mv a b")))
				shell.Wait().OK()
			})
			unknown.PID = uint32(shell.PID())
			for _, e := range v.Expect(feed, "create a", "rename a b") {
				harness.Equal(t, "a process that has ended", e.Caller, unknown)
			}
		})
	}
}

func TestOlderKernelKeepsAFileInItsFileset(t *testing.T) {
	v := startWithout(t, linux510, harness.NewFS(t, harness.Ext4, 0))
	v.Touch("config", "other")
	v.NewFileset("set", "config")
	feed := v.NewFeed("set", "--mask", "write,delete")
	save := func() { v.Write("tmp", "saved"); v.Rename("tmp", "config") }
	for i, work := range []func(){
		func() { v.Shell(harness.Root, "echo saved >tmp; mv tmp config").OK() },
		func() { v.Paused(func() { onOneThread(func() { save(); save() }) }) },
		func() {
			v.Paused(func() { onOneThread(func() { v.Rename("config", "moved"); v.Rename("moved", "config") }) })
		},
	} {
		work()
		v.Expect(feed)
		v.Write("other", "x")
		v.Write("config", fmt.Sprint(i))
		if got := slices.Compact(v.Briefs(v.Drain(feed))); !slices.Equal(got, []string{"write config"}) {
			t.Fatalf("after save %d, got %q", i, got)
		}
	}
	harness.Check(t, os.Remove(v.Path("config")))
	v.Expect(feed, "unlink config last_link")
}

func TestOlderKernelRestartsUnderAWriter(t *testing.T) {
	v := startWithout(t, linux510, harness.NewFS(t, harness.Ext4, 0))
	v.Mkdir("w")
	feed := v.NewFeed(format.Global, "--mask", "create,rename,delete")
	writer := harness.Writer{Process: v.Child(harness.Root, "writer", v.Path("w"), "1ms"), Dir: "w"}
	for range 3 {
		writer.AwaitRound()
		v.Lfs("restart", v.Dir).OK()
	}
	writer.AwaitRound()
	writer.Finish(t, v, func() []format.Entry { return v.Drain(feed) })
}

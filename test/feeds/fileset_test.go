package feeds

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestFilesetHoldsWholeSubtrees(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Mkdir("cam1/old", "cam10", "cam2", "cam3")
		v.NewFileset("cams", "cam1", "cam2")
		feed := v.NewFeed("cams", "--mask", "create")
		v.Touch("top", "cam1/a", "cam10/a", "cam3/a", "cam1/old/a")
		v.Mkdir("cam2/new")
		v.Touch("cam2/new/a")
		v.Expect(feed, "create cam1/a", "create cam1/old/a", "create cam2/new", "create cam2/new/a")
	})
}

func TestNearestMarkDecidesMembership(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Mkdir("a/b/c")
		v.NewFileset("set")
		feed := v.NewFeed("set", "--mask", "create")
		for i, step := range []struct {
			verb, path string
			members    []string
		}{
			{"add", "a", []string{"a", "a/b", "a/b/c"}},
			{"remove", "a/b", []string{"a"}},
			{"add", "a/b/c", []string{"a", "a/b/c"}},
			{"add", "a/b", []string{"a", "a/b", "a/b/c"}},
			{"remove", "a", []string{"a/b", "a/b/c"}},
			{"remove", "a/b", []string{"a/b/c"}},
			{"remove", "a/b/c", nil},
		} {
			v.Lfs("fileset", step.verb, "set", v.Path(step.path)).OK()
			name := fmt.Sprint("/f", i)
			v.Touch("a"+name, "a/b"+name, "a/b/c"+name)
			var want []string
			for _, dir := range step.members {
				want = append(want, "create "+dir+name)
			}
			harness.WantLines(t, "after "+step.verb+" "+step.path, v.Briefs(v.Drain(feed)), want)
		}
	})
}

func TestFilesetsOverlap(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Mkdir("outer/inner")
		v.NewFileset("outer", "outer")
		v.NewFileset("inner", "outer/inner")
		for _, fileset := range []string{"outer", "inner", format.Global, v.Name} {
			v.NewFeed(fileset, "--mask", "create", "--name", "of-"+fileset)
		}
		v.Touch("a", "outer/b", "outer/inner/c")
		harness.WantSeqs(t, v.Expect("of-inner", "create outer/inner/c"), 1, 1)
		harness.WantSeqs(t, v.Expect("of-outer", "create outer/b", "create outer/inner/c"), 1, 2)
		for _, whole := range []string{format.Global, v.Name} {
			v.Expect("of-"+whole, "create a", "create outer/b", "create outer/inner/c")
		}
	})
}

func TestMovesAcrossTheEdgeOfAFileset(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Mkdir("left/d", "right", "neither")
		v.NewFileset("left", "left")
		v.NewFileset("right", "right")
		left, right := v.NewFeed("left", "--mask", "create,rename"), v.NewFeed("right", "--mask", "create,rename")
		v.Rename("left/d", "left/e")
		v.Rename("left/e", "right/e")
		v.Touch("right/e/f")
		v.Rename("right/e", "neither/e")
		v.Touch("neither/e/g")
		v.Rename("neither/e", "neither/h")
		v.Expect(left, "rename left/d left/e", "rename left/e right/e moved_out")
		v.Expect(right, "rename left/e right/e moved_in", "create right/e/f", "rename right/e neither/e moved_out")
	})
}

func TestMarksFollowRenames(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Mkdir("dir/pruned", "elsewhere")
		v.Touch("file")
		v.NewFileset("set", "dir", "file")
		v.Lfs("fileset", "remove", "set", v.Path("dir/pruned")).OK()
		feed := v.NewFeed("set", "--mask", "create,attrib,rename")
		v.Rename("dir/pruned", "dir/still-pruned")
		v.Rename("dir", "elsewhere/dir")
		v.Rename("file", "elsewhere/file")
		v.Mkdir("dir")
		v.Touch("dir/a", "elsewhere/dir/a", "elsewhere/dir/still-pruned/a")
		v.Chmod("elsewhere/file", 0o600)
		v.Expect(feed, "rename dir elsewhere/dir", "rename file elsewhere/file", "create elsewhere/dir/a", "attrib elsewhere/file")
	})
}

func TestAnyNameOfAFileMakesItAMember(t *testing.T) {
	harness.MountOnly(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Mkdir("in")
		v.Touch("in/f")
		v.Link("in/f", "alias")
		fid := v.FID("alias")
		v.NewFileset("set", "in")
		feed := v.NewFeed("set", "--mask", "write")
		v.Write("alias", "x")
		if entries := v.Drain(feed); len(entries) != 1 || entries[0].FID != fid {
			t.Errorf("want one write to %v, got %q", fid, v.Briefs(entries))
		}
		v.Remove("in/f")
		v.Write("alias", "x")
		v.Expect(feed)
	})
}

func TestOpenFileFollowsItsRenamedAncestor(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Mkdir("in/a/sub")
		v.Touch("in/a/sub/f")
		v.NewFileset("set", "in")
		feed := v.NewFeed("set", "--mask", "write,rename")
		f := v.Open("in/a/sub/f", os.O_WRONLY)
		v.Rename("in/a", "in/b")
		write(t, f, "inside")
		v.Rename("in/b", "b")
		// The write is deferred, so it may come after the move.
		harness.WantLines(t, "entries", harness.Sorted(v.Briefs(v.Drain(feed))),
			[]string{"rename in/a in/b", "rename in/b b moved_out", "write in/b/sub/f"})
		write(t, f, "outside")
		harness.Check(t, f.Close())
		v.Expect(feed)
	})
}

func TestAddedFileStaysAMemberWhenAnEditorReplacesIt(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Write("config", "0")
		v.NewFileset("set", "config")
		feed := v.NewFeed("set", "--mask", "replicate")
		for range 3 {
			v.Write("config.tmp", "saved")
			v.Rename("config.tmp", "config")
			entries := v.Drain(feed)
			if len(entries) != 1 || entries[0].Type != format.TypeRename || entries[0].Path != v.Path("config") {
				t.Fatalf("want one rename to config, got %q", v.Briefs(entries))
			}
		}
		v.Write("config", "more")
		v.Expect(feed, "write config")
		wantMembers(t, v, "set", "config")
	})
}

func TestRemovedRootShowsAsMissing(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode, FS: harness.NewFS(t, harness.Ext4, 0)})
		v.Mkdir("root")
		v.NewFileset("set", "root")
		feed := v.NewFeed("set", "--mask", "create")
		for range 500 {
			v.Mkdir("root/d")
			v.Remove("root/d")
		}
		fids := map[format.FID]bool{}
		for _, e := range v.Drain(feed) {
			fids[e.FID] = true
		}
		harness.Equal(t, "different FIDs", len(fids), 500)

		v.Remove("root")
		wantMembers(t, v, "set", "root missing")
		if r := v.Lfs("fileset", "getinfo", "set").OK(); !strings.Contains(r.Stdout, "missing") {
			t.Errorf("the member is not shown as missing by %v", r)
		}
		v.Mkdir("root/another")
		v.Expect(feed)
	})
}

func TestFilesetLifeCycle(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Mkdir("a/cut", "b", "c d", "e")
		v.NewFileset("photos", "a")
		v.Lfs("fileset", "new", "photos", "--if-not-exists", v.Path("b")).OK()
		list := filepath.Join(v.Outside, "list")
		harness.Check(t, harness.Append(list, v.Path("c d")+"\n"))
		v.Lfs("fileset", "add", "photos", "--from", list).OK()
		v.Lfs("fileset", "remove", "photos", v.Path("a/cut")).OK()
		v.Lfs("fileset", "add", "photos", v.Path("e"), v.Path("absent")).Fails(unix.ENOENT, "absent")
		v.Rename("b", "renamed")
		wantMembers(t, v, "photos", "a", "a/cut pruned", "c d", "renamed")

		feed := v.NewFeed("photos", "--name", "indexer")
		v.Lfs("fileset", "destroy", "photos").Fails(unix.EBUSY, "photos", feed)
		listed := func() bool { return strings.Contains(v.Lfs("fileset", "list").OK().Stdout, "photos") }
		harness.Equal(t, "listed while in use", listed(), true)
		v.Lfs("feed", "destroy", feed).OK()
		v.Lfs("fileset", "destroy", "photos").OK()
		harness.Equal(t, "listed once destroyed", listed(), false)

		// A new fileset of that name inherits no marks.
		v.NewFileset("photos")
		feed = v.NewFeed("photos")
		v.Touch("a/f")
		v.Expect(feed)
	})
}

func wantMembers(t *testing.T, v *harness.Volume, fileset string, want ...string) {
	t.Helper()
	info, err := v.Client().FilesetInfo(harness.Context(t), fileset)
	harness.Check(t, err)
	var got []string
	for _, m := range info.Members {
		line := v.Rel(m.Path)
		if m.Pruned {
			line += " pruned"
		}
		if m.Missing {
			line += " missing"
		}
		got = append(got, line)
	}
	harness.WantLines(t, "members of "+fileset, harness.Sorted(got), want)
}

func write(t *testing.T, f *os.File, text string) {
	t.Helper()
	_, err := f.WriteString(text)
	harness.Check(t, err)
}

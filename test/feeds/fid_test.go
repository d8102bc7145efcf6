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

func wantPath(t *testing.T, v *harness.Volume, fid format.FID, name string) {
	t.Helper()
	path, err := v.Client().FIDToPath(harness.Context(t), fid)
	harness.Check(t, err)
	harness.Equal(t, "path of "+fid.String(), path, v.Path(name))
	harness.Equal(t, "FID of "+name, v.FID(name), fid)
}

func wantDead(t *testing.T, v *harness.Volume, fid format.FID) {
	t.Helper()
	path, err := v.Client().FIDToPath(harness.Context(t), fid)
	harness.WantErrno(t, fmt.Sprintf("dead FID %v gave %q", fid, path), err, unix.ENOENT)
}

func TestFIDsOnEachFileSystem(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		for _, kind := range []string{harness.Ext4, harness.XFS, harness.Btrfs, harness.Tmpfs} {
			t.Run(kind, func(t *testing.T) { testFIDs(t, mode, harness.NewFS(t, kind, 0)) })
		}
	})
}

func testFIDs(t *testing.T, mode harness.Mode, fs *harness.FS) {
	v := harness.New(t, harness.Options{Mode: mode, FS: fs})
	v.Mkdir("a/b")
	v.Touch("a/b/older", "a/b/wanderer")
	v.Start()
	v.Touch("a/b/newer", "doomed")
	v.Symlink("newer", "a/b/link")
	fids := map[string]format.FID{}
	for _, name := range []string{"", "older", "newer", "link"} {
		fids[name] = v.FID("a/b/" + name)
	}
	root, wanderer, doomed := v.FID("."), v.FID("a/b/wanderer"), v.FID("doomed")
	check := func(dir string) {
		t.Helper()
		for name, fid := range fids {
			wantPath(t, v, fid, dir+"/"+name)
		}
		wantPath(t, v, root, ".")
		wantDead(t, v, doomed)
	}
	v.Remove("doomed")
	v.Touch("doomed") // Its inode number is likely the same.
	check("a/b")
	v.Rename("a", "z")
	check("z/b")
	v.Crash()
	check("z/b")

	// Whatever the server has stored about these names is stale after this.
	v.Stop()
	v.Rename("z/b/wanderer", "z/moved")
	v.Rename("z/b", "c")
	v.Touch("c/wanderer")
	if fs.Image != "" {
		fs.Unmount()
		fs.Mount()
	}
	v.Start()
	wantPath(t, v, wanderer, "z/moved")
	check("c")
}

func TestFIDOfAFileThatTheServerNeverSaw(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.New(t, harness.Options{Mode: mode})
		v.Mkdir("a/b")
		v.Touch("a/b/f")
		v.Start()
		fid := v.FID("a/b/f")
		v.Stop()
		harness.Check(t, os.RemoveAll(v.StateDir()))
		v.Start()
		wantPath(t, v, fid, "a/b/f")
	})
}

func TestFIDsOfOtherTreesDoNotResolve(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		other := harness.Start(t, harness.Options{Mode: mode, FS: v.FS, Name: "other"})
		other.Mkdir("d")
		other.Touch("d/f")
		wantDead(t, v, other.FID("d"))
		wantDead(t, v, other.FID("d/f"))
	})
}

func TestFIDOfHardLinks(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := start(t, mode)
		v.Mkdir("d")
		v.Touch("first")
		v.Link("first", "d/second")
		fid, links, err := v.Client().PathToLinks(harness.Context(t), v.Path("first"))
		harness.Check(t, err)
		var names []string
		for _, link := range links {
			names = append(names, v.Rel(link.Path))
			harness.Equal(t, "parent of "+link.Path, link.Parent, v.FID(filepath.Dir(v.Rel(link.Path))))
		}
		harness.WantLines(t, "names", harness.Sorted(names), []string{"d/second", "first"})

		v.Remove("first")
		wantPath(t, v, fid, "d/second")
		v.Open("d/second", os.O_RDONLY)
		v.Remove("d/second")
		wantDead(t, v, fid)
	})
}

func TestFIDCommands(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v, feed := startWithFeed(t, mode, "create")
		v.Mkdir("d")
		v.Touch("d/f")
		entries := v.Drain(feed)
		dir, file := entries[0].FID.String(), entries[1].FID.String()
		harness.Equal(t, "path2fid", v.Lfs("path2fid", v.Path("d/f")).OK().Text(), file)
		harness.Equal(t, "fid2file", v.Lfs("fid2file", file).OK().Text(), "f")
		harness.Equal(t, "fid2path", v.Lfs("fid2path", strings.Trim(file, "[]")).OK().Text(), v.Path("d/f"))
		harness.WantLines(t, "fid2path with a volume", v.Lfs("fid2path", v.Dir, dir, file).OK().Lines(),
			[]string{v.Path("d"), v.Path("d/f")})
		v.Remove("d/f")
		v.Lfs("fid2path", file).Fails(unix.ENOENT, strings.Trim(file, "[]"))
	})
}

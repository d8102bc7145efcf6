package watch

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestMovesAcrossTheEdgeOfTheTree(t *testing.T) {
	v := start(t)
	out := outside(t, v)
	v.Mkdir("leaving/deep/er")
	out.Mkdir("coming/deep")
	renames, others := v.NewFeed(format.Global, "--mask", "rename,create"), v.NewFeed(format.Global, "--mask", "create,delete")
	out.Touch("coming/deep/early")
	v.Expect(renames) // The server now knows that directory to be outside.
	v.Paused(func() {
		v.Touch("leaving/deep/er/1")
		v.Rename("leaving", "../outside/left")
		out.Touch("left/deep/er/2", "coming/deep/3")
		v.Rename("../outside/coming", "came")
		v.Touch("came/deep/4")
	})
	v.Expect(renames, "create leaving/deep/er/1", "rename leaving "+out.Path("left")+" moved_out",
		"rename "+out.Path("coming")+" came moved_in", "create came/deep/4")
	v.Expect(others, "create leaving/deep/er/1", "unlink leaving moved_out", "create came moved_in", "create came/deep/4")

	harness.Check(t, exchange(out.Path("left"), v.Path("came")))
	v.Expect(others, "unlink came moved_out", "create came moved_in")
}

// In a container the volume is often a bind mount, and the rest of its file system is out of sight.
func TestMovesFromBeyondTheMount(t *testing.T) {
	v := harness.New(t, harness.Options{Mode: harness.Watch})
	whole := harness.NewTree(t, harness.NewFS(t, harness.Tmpfs, 0).Dir)
	whole.Mkdir("vol/leaving/deep", "coming/deep")
	harness.Check(t, unix.Mount(whole.Path("vol"), v.Dir, "", unix.MS_BIND, ""))
	defer func() { harness.Check(t, unix.Unmount(v.Dir, unix.MNT_DETACH)) }()
	v.Start()
	defer v.Stop()
	feed := v.NewFeed(format.Global, "--mask", "create")
	whole.Touch("coming/deep/early")
	v.Expect(feed)
	whole.Rename("coming", "vol/came")
	v.Touch("came/deep/f")
	v.Expect(feed, "create came moved_in", "create came/deep/f")

	v.Paused(func() {
		v.Touch("leaving/deep/f")
		whole.Rename("vol/leaving", "left")
	})
	if entries := v.Drain(feed); !hasGap(entries) {
		t.Errorf("a creation whose path cannot be known gave no gap: %q", v.Briefs(entries))
	}
}

func TestStateIsNeverReported(t *testing.T) {
	for name, state := range map[string]string{"in the tree": "", "beside it": "state"} {
		t.Run(name, func(t *testing.T) {
			v := harness.New(t, harness.Options{Mode: harness.Watch})
			if state != "" {
				v.State = filepath.Join(v.FS.Dir, state)
			}
			v.Start()
			feed := v.NewFeed(format.Global)
			v.Shell(harness.Root, `mkdir .lustre/d; echo x >.lustre/d/f; cat "$1"/log/* | wc -c; chmod 711 .lustre; rm -r .lustre/d`, v.StateDir()).OK()
			v.Mkdir("sub/.lustre")
			v.Expect(feed, "create sub", "create sub/.lustre")
			v.Touch("a")
			harness.WantLines(t, "through the link", v.Briefs(v.OpenFeedFile(feed, 0).Read(format.MaxEntrySize)), []string{"create a"})
			v.Stop()
			_, err := os.Lstat(filepath.Dir(v.FeedPath(feed)))
			harness.WantErrno(t, "the link after a stop", err, unix.ENOENT)
		})
	}
}

func TestBtrfsSubvolumes(t *testing.T) {
	harness.NeedTools(t, "btrfs")
	fs := harness.NewFS(t, harness.Btrfs, 0)
	subvolume := func(name string) {
		harness.Run(t, exec.Command("btrfs", "subvolume", "create", filepath.Join(fs.Dir, name))).OK()
	}
	subvolume("vol")
	subvolume("other")
	fs.Unmount()
	// As most systems have it, the top subvolume is not mounted.
	harness.Run(t, exec.Command("mount", "-o", "loop,subvol=vol", fs.Image, fs.Dir)).OK()
	v := harness.Start(t, harness.Options{Mode: harness.Watch, FS: fs, Name: "dir"})
	feed := v.NewFeed(format.Global, "--mask", "create")
	subvolume("dir/nested")
	// Each subvolume uses the same inode numbers.
	v.Mkdir("nested/d", "../d")
	v.Touch("nested/d/f", "../d/f")
	v.Mkdir("d")
	v.Touch("d/f")
	v.Expect(feed, "create d", "create d/f")
}

func TestServerStopsWhenItsDirectoryGoes(t *testing.T) {
	for name, script := range map[string]string{
		"renamed":           `mv above/vol above/other`,
		"ancestor renamed":  `mv above other`,
		"state moved aside": `mv above/vol/.lustre above/vol/aside`,
		"removed":           `until rm -r above/vol; do :; done`,
		"unmounted":         `cd /; until umount "$0"; do :; done`,
	} {
		t.Run(name, func(t *testing.T) {
			fs := harness.NewFS(t, harness.Tmpfs, 0)
			v := harness.Start(t, harness.Options{Mode: harness.Watch, FS: &harness.FS{Dir: filepath.Join(fs.Dir, "above")}})
			harness.NewTree(t, fs.Dir).Shell(harness.Root, script).OK()
			if r := v.WaitForFailure(); r.Code != int(unix.ENOENT) {
				t.Errorf("want ENOENT from %v", r)
			}
		})
	}
}

func TestRenamedDirectoryKeepsItsFeeds(t *testing.T) {
	v, feed := startWithFeed(t, "create")
	v.Touch("before")
	harness.Check(t, os.Rename(v.Dir, v.Dir+".moved"))
	v.WaitForFailure()
	harness.Check(t, harness.Append(v.Dir+".moved/after", "x"))
	harness.Check(t, os.Rename(v.Dir+".moved", v.Dir))
	v.Start()
	wantAmong(t, v.Briefs(v.Drain(feed)), "create before", "gap", "write after rescan", "gap_end")
}

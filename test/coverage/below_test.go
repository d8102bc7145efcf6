package coverage

import (
	"os/exec"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func makeSubvolume(t *testing.T, path string) {
	t.Helper()
	harness.NeedTools(t, "btrfs")
	harness.Run(t, exec.Command("btrfs", "subvolume", "create", path)).OK()
}

func TestASubvolumeBelowIsRefused(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.New(t, harness.Options{Mode: mode, FS: harness.NewFS(t, harness.Btrfs, 0)})
		v.Mkdir("a/b", "../vol-2")
		makeSubvolume(t, v.Path("../vol-2/beside"))
		makeSubvolume(t, v.Path("a/b/nested"))
		tryStart(v).Fails(unix.EXDEV, v.Path("a/b/nested"), "--force")
		tryStart(v).Fails(unix.EXDEV, v.Path("a/b/nested"), "--force") // The first try has made no volume.
		tryStart(v, "--force").OK()
		wantProblem(t, v, "subvolume "+v.Path("a/b/nested")+" ")
		v.Crash()
		wantProblem(t, v, v.Path("a/b/nested"))
	})
}

func TestALaterSubvolumeShowsInStatus(t *testing.T) {
	for name, opts := range map[string]harness.Options{"mount": {Backing: true}, "watch": {Mode: harness.Watch}} {
		t.Run(name, func(t *testing.T) {
			opts.FS = harness.NewFS(t, harness.Btrfs, 0)
			v := harness.Start(t, opts)
			makeSubvolume(t, filepath.Join(v.FS.Dir, "beside"))
			wantHealthy(t, v)
			// So many take more than one answer from the kernel.
			const script = `for i in $(seq 10 29); do btrfs subvolume create "$i$(printf %0230d 0)"; done`
			files := harness.NewTree(t, v.BackingDir)
			files.Shell(harness.Root, script).OK()
			wantProblem(t, v, v.Path("1000"), "19 more")
			files.Shell(harness.Root, "btrfs subvolume delete [12]*").OK()
			wantHealthy(t, v)
		})
	}
}

func TestMountsBelowShowInStatus(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode})
		v.Mkdir("own")
		_, releaseBind := mountAt(t, v.Path("again"), v.Path("own"), "", unix.MS_BIND, "")
		wantHealthy(t, v)
		releaseBind()
		other, release := mountAt(t, v.Path("other"), "scratch", "tmpfs", 0, "")
		wantProblem(t, v, other.Dir, map[harness.Mode]string{harness.Mount: "not recorded", harness.Watch: "not watched"}[mode])
		if mode == harness.Watch {
			v.Restart()
			wantProblem(t, v, other.Dir, "not watched")
		}
		release()
		wantHealthy(t, v)
		feed := v.NewFeed(format.Global, "--mask", "create")
		v.Touch("other/f")
		v.Expect(feed, "create other/f")
	})
}

func TestAWatchThatHasRunGoesOnWithASubvolume(t *testing.T) {
	v := harness.Start(t, harness.Options{Mode: harness.Watch, FS: harness.NewFS(t, harness.Btrfs, 0)})
	makeSubvolume(t, v.Path("nested"))
	v.Restart()
	wantProblem(t, v, v.Path("nested"), "not watched")
}

func TestAKilledVolumeWithAMountBelowComesBack(t *testing.T) {
	wrappers := map[string][]string{"as it is": nil, "older": {"env", "LFS_KERNEL_WITHOUT=mount_beneath"}}
	for name, wrapper := range wrappers {
		t.Run(name, func(t *testing.T) {
			harness.EachMode(t, func(t *testing.T, next harness.Mode) {
				v := harness.Start(t, harness.Options{Wrapper: wrapper})
				feed := v.NewFeed(format.Global, "--mask", "create")
				below, _ := mountAt(t, v.Path("below"), "scratch", "tmpfs", 0, "")
				v.Kill()
				v.Mode = next
				v.Start()
				awaitLog(t, v, "the mount at "+below.Dir+" has gone")
				v.Touch("below/f")
				wantAmong(t, v.Briefs(v.Drain(feed)), "create below/f")
			})
		})
	}
}

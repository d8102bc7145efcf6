package kernels

import (
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func gapReasons(entries []format.Entry) (reasons []string) {
	for _, e := range entries {
		if e.Event == format.EventGap {
			reasons = append(reasons, e.Reason)
		}
	}
	return reasons
}

func TestAKillCostsNoUndo(t *testing.T) {
	eachKernel(t, func(t *testing.T, on func(harness.Options) harness.Options) {
		for _, kind := range []string{harness.Ext4, harness.XFS, harness.Btrfs, harness.Tmpfs} {
			t.Run(kind, func(t *testing.T) {
				opts := harness.Options{FS: harness.NewFS(t, kind, 0)}
				if kind == harness.Tmpfs {
					opts.State = filepath.Join(harness.NewFS(t, harness.Ext4, 0).Dir, "state")
				}
				v := harness.Start(t, on(opts))
				feed := v.NewFeed(format.Global, "--mask", "create")
				v.Write("f", "old")
				v.Lfs("undo", "on", format.Global).OK()
				v.Lfs("epoch", "mark", "before").OK()
				v.Write("f", "new")
				v.Kill()
				v.Lfs("umount", v.Dir).OK()
				v.Start()
				v.Lfs("rollback", "--to", "before", "--yes").OK()
				harness.Equal(t, "content", v.Read("f"), "old")
				harness.WantLines(t, "gaps", gapReasons(v.Drain(feed)), []string{"the server died, and changes went on without it"})
			})
		}
	})
}

// The disk may have failed in between, even though the new mount can have the old one's id.
func TestANewMountOfTheDiskIsNoMereKill(t *testing.T) {
	eachKernel(t, func(t *testing.T, on func(harness.Options) harness.Options) {
		for _, kind := range []string{harness.Ext4, harness.XFS, harness.Btrfs} {
			t.Run(kind, func(t *testing.T) {
				fs := harness.NewFS(t, kind, 0)
				v := harness.Start(t, on(harness.Options{FS: fs}))
				feed := v.NewFeed(format.Global, "--mask", "create")
				v.Kill()
				v.Lfs("umount", v.Dir).OK()
				fs.Unmount()
				fs.Mount()
				v.Start()
				harness.WantLines(t, "gaps", gapReasons(v.Drain(feed)), []string{"the power or the disk failed"})
			})
		}
	})
}

func TestTheDirectoryNeverLiesOpenAfterAKill(t *testing.T) {
	eachKernel(t, func(t *testing.T, on func(harness.Options) harness.Options) {
		v := harness.Start(t, on(harness.Options{}))
		feed := v.NewFeed(format.Global, "--mask", "create")
		var stop atomic.Bool
		defer stop.Store(true)
		sawPlain := harness.Go(func() (saw bool) {
			for !stop.Load() { // The mount hides this file.
				saw = saw || unix.Access(filepath.Join(v.StateDir(), "definitions.db"), unix.F_OK) == nil
			}
			return saw
		})
		for range 4 {
			v.Crash()
			if mounts := harness.MountsBelow(t, v.Dir); len(mounts) > 2 {
				t.Fatalf("dead mounts pile up: %q", mounts)
			}
		}
		stop.Store(true)
		harness.Equal(t, "the plain directory was seen", harness.Receive(t, "the onlooker", sawPlain), false)
		v.Touch("f")
		v.Expect(feed, "create f")

		// umount(8) removes only the top mount, and leaves any other to the server.
		harness.WaitFor(t, "the mount to be free", func() bool { return unix.Unmount(v.Dir, 0) == nil })
		v.WaitForExit()
		harness.WantLines(t, "mounts left", v.Mounts(), nil)
	})
}

func TestRefusalsNameTheirCause(t *testing.T) {
	v := harness.New(t, asOldKernel(harness.Options{}))
	start := func(env string) harness.Result {
		return harness.Run(t, v.Command("env", env, harness.Built(t, "bin/lfs"), "mount", v.Dir, "--foreground"))
	}
	start("LFS_KERNEL_WITHOUT=mount_beneth").Fails(unix.EINVAL, "mount_beneth")
	v.FS.SetFlags(unix.MS_NOSYMFOLLOW)
	start(v.Wrapper[1]).Fails(unix.EOPNOTSUPP, "mount_nosymfollow", "5.14")
}

func TestAContextWithoutSELinux(t *testing.T) {
	if _, err := os.Stat("/sys/fs/selinux/enforce"); err == nil {
		harness.Skip(t, "needs a machine without SELinux")
	}
	v := harness.Start(t, harness.Options{Flags: []string{"--context", "system_u:object_r:samba_share_t:s0"}})
	v.Write("f", "text")
	harness.Equal(t, "it says that the flag has no effect", strings.Contains(v.ServerLog(), "SELinux is not enabled"), true)
}

package commands

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/test/harness"
)

// wantRecording checks that a volume works from end to end.
func wantRecording(v *harness.Volume) {
	feed := v.NewFeed(format.Global, "--mask", "create")
	v.Touch("probe")
	v.Expect(feed, "create probe")
	v.Remove("probe")
}

func TestServerDetachesOnceReady(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.New(t, harness.Options{Mode: mode, Background: true})
		v.Write("older", "kept")
		v.Start()
		wantRecording(v)
		harness.Equal(t, "content", v.Read("older"), "kept")
		var status []map[string]any
		v.Lfs("status", "--json").OK().JSON(&status)
		for key, want := range map[string]any{"name": v.Name, "dir": v.Dir, "mode": string(mode), "state_dir": v.StateDir()} {
			harness.Equal(t, key, status[0][key], want)
		}
		v.Write("newer", "too")

		// The directory is free as soon as umount returns.
		v.Lfs("umount", v.Dir).OK()
		harness.WantLines(t, "mounts", v.Mounts(), nil)
		v.Lfs("status").Fails(unix.ENOTCONN)
		harness.WantLines(t, "files", v.Names(), []string{"newer file", "older file"})
		v.WaitForExit()
		v.Start()
		wantRecording(v)
	})
}

func TestStateElsewhere(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode, State: filepath.Join(harness.Scratch(t), "state")})
		feed := v.NewFeed(format.Global, "--mask", "create")
		v.Touch("a")
		v.Restart()
		harness.Equal(t, "first entry", v.Brief(v.Drain(feed)[0]), "create a")
		if files, err := os.ReadDir(v.State); err != nil || len(files) == 0 {
			t.Errorf("the state directory is unused: %v", err)
		}
	})
}

func TestStateMustBelongToRoot(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.New(t, harness.Options{Mode: mode})
		v.Mkdir(format.StateDirName)
		v.Own(format.StateDirName, harness.Alice.UID, harness.Alice.GID, 0o700)
		tryStart(v).Fails(unix.EPERM, v.StateDir())
	})
}

func TestBackingDirectory(t *testing.T) {
	v := harness.New(t, harness.Options{Backing: true})
	backing := harness.NewTree(t, v.BackingDir)
	backing.Write("older", "1")
	v.Start()
	wantRecording(v)
	v.Write("newer", "2")
	harness.WantLines(t, "the mount against its backing", v.Snapshot(), backing.Snapshot())
	v.Stop()
	harness.WantLines(t, "the bare mount point", v.Names(), nil)
	harness.Equal(t, "content", backing.Read("newer"), "2")
}

func TestChoosingAmongVolumes(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		first := harness.Start(t, harness.Options{Mode: mode, Name: "first"})
		second := harness.Start(t, harness.Options{Mode: mode, Name: "second", Beside: first})
		first.Lfs("fileset", "list").Fails(unix.EINVAL, "first", "second")
		first.Lfs("fileset", "new", "by-name", "--volume", "second").OK()
		first.Lfs("fileset", "new", "by-path", second.Dir).OK()
		second.Lfs("fileset", "new", "by-variable").OK()
		inside := first.Command("lfs", "fileset", "new", "by-directory")
		inside.Dir = second.Dir
		harness.Run(t, inside).OK()
		harness.Equal(t, "filesets on the first", first.Status().Filesets, 0)
		harness.Equal(t, "filesets on the second", second.Status().Filesets, 4)
		first.Lfs("fileset", "add", "by-name", "--volume", "second", first.Dir).Fails(unix.EXDEV, first.Dir)
	})
}

// tryStart starts a server that is expected to refuse. If it runs after all, clean-up stops it.
func tryStart(v *harness.Volume, flags ...string) harness.Result {
	r := v.Lfs(append(v.StartArgs(), flags...)...)
	if r.Code == 0 {
		v.Adopt()
	}
	return r
}

func TestSecondServerIsRefused(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode})
		mounts := v.Mounts()
		again := func(runtimeDir string, flags ...string) harness.Result {
			cmd := v.Command("lfs", slices.Concat(v.StartArgs(), flags, []string{"--foreground"})...)
			cmd.Env = append(cmd.Env, "LFS_RUNTIME_DIR="+runtimeDir)
			return harness.Run(t, cmd)
		}
		again(v.RuntimeDir).Fails(unix.EBUSY, v.Dir)
		again(v.RuntimeDir, "--name", "other", "--state", filepath.Join(v.Outside, "state")).Fails(unix.EBUSY, v.Dir)
		again(filepath.Join(v.Outside, "run2")).Fails(unix.EBUSY, v.Dir)
		harness.WantLines(t, "mounts", v.Mounts(), mounts)
		wantRecording(v)
	})
}

func TestMountRefusesADirectoryInUse(t *testing.T) {
	for name, script := range map[string]string{"open file": "exec 3<d/f; cd /", "working directory": "cd d"} {
		t.Run(name, func(t *testing.T) {
			v := harness.New(t, harness.Options{})
			v.Mkdir("d")
			v.Touch("d/f")
			user := harness.Spawn(t, v.Script(script+"; echo ready; exec sleep 600"))
			user.WaitForOutput("ready")
			tryStart(v).Fails(unix.EBUSY, fmt.Sprint(user.PID()), "--force")
			tryStart(v, "--force").OK()
			wantRecording(v)
		})
	}
}

func TestUmountRefusesAMountInUse(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	v.Open("f", os.O_WRONLY|os.O_CREATE)
	v.Lfs("umount", v.Dir).Fails(unix.EBUSY, "--force")
	wantRecording(v)
	v.Lfs("umount", v.Dir, "--force").OK()
	v.WaitForExit()
}

func TestPlainUmountStopsTheServer(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	wantRecording(v)
	harness.Run(t, exec.Command("umount", v.Dir)).OK()
	v.WaitForExit()
}

func TestTangledLayoutsWorkOrAreRefused(t *testing.T) {
	for name, arrange := range map[string]func(t *testing.T, v *harness.Volume){
		"state inside":       func(_ *testing.T, v *harness.Volume) { v.State = v.Path("sub/state") },
		"state is the mount": func(_ *testing.T, v *harness.Volume) { v.State = v.Dir },
		"backing inside":     func(_ *testing.T, v *harness.Volume) { v.Flags = append(v.Flags, "--backing", v.Path("sub")) },
		"backing around":     func(_ *testing.T, v *harness.Volume) { v.Flags = append(v.Flags, "--backing", v.FS.Dir) },
		"runtime inside":     func(_ *testing.T, v *harness.Volume) { v.RuntimeDir = v.Path("sub/run") },
		"mount below": func(t *testing.T, v *harness.Volume) {
			harness.Check(t, unix.Mount("scratch", v.Path("sub"), "tmpfs", 0, ""))
		},
	} {
		eachRefusalMode(t, name, func(t *testing.T, opts harness.Options) {
			v := harness.New(t, opts)
			v.Mkdir("sub")
			arrange(t, v)
			mounts := v.Mounts()
			if r := tryStart(v); r.Code == 0 {
				wantRecording(v)
				v.Names()
				v.Stop()
			} else {
				r.Fails(syscall.Errno(r.Code), v.FS.Dir)
			}
			harness.WantLines(t, "mounts", v.Mounts(), mounts)
			for _, mount := range mounts {
				harness.Check(t, unix.Unmount(mount, 0))
			}
		})
	}
}

func eachRefusalMode(t *testing.T, name string, test func(t *testing.T, opts harness.Options)) {
	t.Run(name, func(t *testing.T) {
		t.Run("mount", func(t *testing.T) { test(t, harness.Options{}) })
		t.Run("audit", func(t *testing.T) { test(t, harness.Options{Flags: []string{"--audit-refusals"}}) })
	})
}

func TestDeadMountIsReplaced(t *testing.T) {
	eachRefusalMode(t, "with a shell inside", func(t *testing.T, opts harness.Options) {
		opts.Background = true
		v := harness.Start(t, opts)
		mounts := v.Mounts()
		if !kernel.Has(kernel.MountBeneath) { // One dead mount then stays under each new one.
			mounts = []string{mounts[0], mounts[0], mounts[1], mounts[1]}
		}
		for range 2 {
			harness.Spawn(t, v.Script("echo ready; exec sleep 600")).WaitForOutput("ready")
			v.Kill()
			harness.WantErrno(t, "a change with no server", os.Mkdir(v.Path("unrecorded"), 0o755), unix.ENOTCONN)
			v.Lfs("feed", "list").Fails(unix.ENOTCONN, v.Name)
			v.Start()
			harness.WantLines(t, "mounts", v.Mounts(), mounts)
			wantRecording(v)
		}
	})
}

func TestUmountClearsADeadMount(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode})
		feed := v.NewFeed(format.Global)
		v.Kill()
		v.Lfs("umount", v.Dir).OK()
		harness.WantLines(t, "mounts", v.Mounts(), nil)
		v.Touch("unseen")
		v.Start()
		if briefs := v.Briefs(v.Drain(feed)); !slices.Contains(briefs, "write unseen rescan") {
			t.Errorf("the time that the tree lay exposed is no gap: %q", briefs)
		}
	})
}

func TestTerminationWithFilesInUse(t *testing.T) {
	eachRefusalMode(t, "a writer and a reader", func(t *testing.T, opts harness.Options) {
		v := harness.Start(t, opts)
		feed, idle := v.NewFeed(format.Global, "--mask", "create,write"), v.NewFeed(format.Global, "--mask", "link")
		blocked := v.OpenFeedFile(idle, 0).Block()
		f := v.Open("f", os.O_WRONLY|os.O_CREATE)
		_, err := f.WriteString("text")
		harness.Check(t, err)
		v.Terminate()
		if err := harness.Receive(t, "the reader", blocked).Err; err == nil || errors.Is(err, io.EOF) {
			t.Errorf("the reader got %v, want an error", err)
		}
		harness.WantLines(t, "mounts", v.Mounts(), nil)
		harness.Equal(t, "content", v.Read("f"), "text")
		f.Close()
		v.Start()
		briefs := v.Briefs(v.Drain(feed))
		harness.WantLines(t, "entries", briefs[:min(3, len(briefs))], []string{"create f", "write f", "gap"})
	})
}

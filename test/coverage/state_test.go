package coverage

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/rpc/rpctest"
	"github.com/llfeed/llfeed/test/harness"
)

// startWithState starts a volume with --state, and makes the feed "kept".
func startWithState(t *testing.T, mode harness.Mode) *harness.Volume {
	t.Helper()
	v := harness.Start(t, harness.Options{Mode: mode, State: filepath.Join(harness.Scratch(t), "state")})
	v.NewFeed(format.Global, "--name", "kept")
	return v
}

func wantFeeds(t *testing.T, v *harness.Volume, count int) {
	t.Helper()
	harness.Equal(t, "feeds", len(v.Status().Feeds), count)
}

func TestAStartFindsTheStateItHad(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := startWithState(t, mode)
		state := v.State
		v.State = ""
		for _, step := range []struct {
			end  func()
			next harness.Mode
		}{{v.Stop, mode}, {v.Kill, mode}, {v.Stop, harness.Watch}, {v.Kill, harness.Mount}} {
			step.end()
			if r := v.Lfs("check", v.Dir).OK(); !strings.Contains(r.Stdout, state) {
				t.Errorf("want a check of %s from %v", state, r)
			}
			v.Mode = step.next
			v.Start()
			harness.Equal(t, "the state", v.Status().StateDir, state)
			wantFeeds(t, v, 1)
		}
	})
}

func TestAnotherStateIsRefused(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := startWithState(t, mode)
		v.Stop()
		first, second := v.State, filepath.Join(v.Outside, "second")
		v.State = second
		tryStart(v).Fails(unix.EEXIST, first, "afresh")

		harness.Run(t, exec.Command("mv", first, second)).OK()
		v.Start()
		wantFeeds(t, v, 1)
		v.Stop()
		v.State = ""
		v.Start()
		harness.Equal(t, "the state after its move", v.Status().StateDir, second)
		v.Stop()

		v.Shell(harness.Root, `mv "$1"/* .lustre`, second).OK()
		v.Start()
		harness.Equal(t, "the state after its move back", v.Status().StateDir, v.StateDir())
		wantFeeds(t, v, 1)
		v.Stop()
		v.State = second
		tryStart(v).Fails(unix.EEXIST, v.Path(format.StateDirName), "afresh")

		harness.Check(t, os.RemoveAll(v.Path(format.StateDirName)))
		v.Start()
		wantFeeds(t, v, 0)
	})
}

func TestAStateWhoseDiskIsNotMounted(t *testing.T) {
	disk := harness.NewFS(t, harness.Ext4, 64<<20)
	state := filepath.Join(disk.Dir, "states", "vol")
	v := harness.Start(t, harness.Options{State: state})
	v.NewFeed(format.Global)
	v.Stop()
	disk.Unmount()
	for _, v.Mode = range []harness.Mode{harness.Watch, harness.Mount} {
		for _, v.State = range []string{"", state} {
			tryStart(v).Fails(unix.ENOENT, state, "mount its disk")
		}
	}
	v.Lfs("check", v.Dir).Fails(unix.ENOENT, state)
	harness.WantLines(t, "what was made on the bare mount point", harness.NewTree(t, disk.Dir).Names(), nil)
	disk.Mount()
	v.Start()
	wantFeeds(t, v, 1)
}

func TestAStateOnTmpfsBeginsAnewWhereItIsAskedFor(t *testing.T) {
	state := filepath.Join(harness.NewFS(t, harness.Tmpfs, 0).Dir, "state")
	v := harness.Start(t, harness.Options{State: state})
	v.NewFeed(format.Global)
	v.Stop()
	harness.Check(t, os.RemoveAll(state))
	v.State = ""
	tryStart(v).Fails(unix.ENOENT, state)
	v.State = state
	v.Start()
	wantFeeds(t, v, 0)
	harness.Equal(t, "the log tells of the loss", strings.Contains(v.ServerLog(), "begins with no feeds"), true)
}

func TestAReadOnlyDirectoryFindsItsState(t *testing.T) {
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		state := filepath.Join(harness.Scratch(t), "state")
		v := harness.New(t, harness.Options{Mode: mode, State: state})
		v.FS.SetFlags(unix.MS_RDONLY)
		v.Start()
		v.NewFeed(format.Global)
		v.Stop()
		harness.Check(t, os.RemoveAll(v.RuntimeDir)) // As a reboot does.
		v.State = filepath.Join(v.Outside, "second")
		tryStart(v).Fails(unix.EEXIST, state, filepath.Join(v.Outside, "states"))
		v.State = ""
		v.Start()
		wantFeeds(t, v, 1)
	})
}

func TestACopyDoesNotTakeTheStateOfItsOriginal(t *testing.T) {
	v := startWithState(t, harness.Mount)
	v.Stop()
	other := harness.New(t, harness.Options{})
	v.Shell(harness.Root, `cp -a . "$1"`, other.Dir).OK()
	tryStart(other).Fails(unix.EEXIST, v.Dir, v.State, "afresh")
}

// Earlier versions left no pointer to the state, but may have left other traces.
func TestAVolumeWithNoPointer(t *testing.T) {
	for name, leave := range map[string]struct {
		mode harness.Mode
		end  func(v *harness.Volume)
	}{
		"a dead mount": {harness.Mount, (*harness.Volume).Kill},
		"a dead watch": {harness.Watch, (*harness.Volume).Kill},
		"undo": {harness.Mount, func(v *harness.Volume) {
			v.Lfs("undo", "on", format.Global).OK()
			v.Stop()
		}},
	} {
		t.Run(name, func(t *testing.T) {
			v := startWithState(t, leave.mode)
			state := v.State
			leave.end(v)
			parent, release := bind(t, v, v.FS.Dir)
			parent.Remove(filepath.Join(v.Name, format.StateDirName, "state.json"))
			release()
			v.State = ""
			tryStart(v).Fails(unix.ENOENT, "elsewhere", "--state")
			v.State = state
			v.Start()
			v.State = ""
			v.Restart()
			wantFeeds(t, v, 1)
		})
	}
}

// startWithBacking starts a mount with --backing, and makes the feed "kept".
func startWithBacking(t *testing.T) *harness.Volume {
	t.Helper()
	v := harness.Start(t, harness.Options{Backing: true})
	v.NewFeed(format.Global, "--name", "kept")
	return v
}

// removeIndex leaves no note of any --backing, as release 0.1.0 does.
func removeIndex(t *testing.T, v *harness.Volume) {
	t.Helper()
	harness.Check(t, os.RemoveAll(filepath.Join(v.Outside, "states")))
}

func TestAForgottenBackingIsRefused(t *testing.T) {
	v := startWithBacking(t)
	for _, end := range []func(){v.Stop, v.Kill} {
		end()
		v.Backing = false
		for _, v.Mode = range []harness.Mode{harness.Watch, harness.Mount} {
			tryStart(v).Fails(unix.ENOENT, "--backing "+v.BackingDir, "afresh", filepath.Join(v.Outside, "states"))
		}
		v.Backing = true
		v.Start()
		wantFeeds(t, v, 1)
	}
	v.Stop()
	removeIndex(t, v)
	v.Backing = false
	v.Start()
	wantFeeds(t, v, 0)
}

func TestAMountPointCanBeUsedAgain(t *testing.T) {
	v := startWithBacking(t)
	for i, end := range []func(){v.Stop, v.Kill} {
		end()
		v.BackingDir = harness.NewTree(t, fmt.Sprint(v.Dir, ".other", i)).Dir
		v.Start()
		wantFeeds(t, v, 0)
	}
	v.Stop()
	harness.Check(t, os.Remove(v.Dir))
	harness.Check(t, os.Mkdir(v.Dir, 0o755))
	v.Backing = false
	v.Start() // A new directory is not the old mount point.
	v.Stop()

	v.Backing = true
	v.Start()
	v.Stop()
	v.BackingDir = v.Dir
	v.Start()
	v.Backing = false
	v.Restart()
}

func TestTheDeadMountOfAnotherVolumeIsNotReplaced(t *testing.T) {
	v := harness.New(t, harness.Options{Backing: true})
	v.Backing = false
	v.Start() // That gives the mount point a state of its own.
	v.Backing = true
	v.Restart()
	v.NewFeed(format.Global)
	v.Kill()
	removeIndex(t, v)
	v.Backing = false
	for _, v.Mode = range []harness.Mode{harness.Watch, harness.Mount} {
		tryStart(v).Fails(unix.ENOENT, v.Dir, "--backing", "lfs umount")
	}
	v.Backing = true
	v.Start()
	wantFeeds(t, v, 1)
}

// oldServer answers as one of release 0.1.0 does, which has no version in its status.
type oldServer struct {
	rpc.UnimplementedControlServer
	status *rpc.VolumeStatus
}

func (s oldServer) Status(context.Context, *rpc.Empty) (*rpc.VolumeStatus, error) {
	return s.status, nil
}

func (oldServer) Stop(context.Context, *rpc.StopRequest) (*rpc.Empty, error) {
	return &rpc.Empty{}, nil
}

func TestStoppingAnOldServerNotesItsStateAndBacking(t *testing.T) {
	state := filepath.Join(harness.Scratch(t), "state")
	v := harness.Start(t, harness.Options{Backing: true, State: state})
	v.NewFeed(format.Global)
	v.Stop()
	removeIndex(t, v)
	harness.Check(t, os.RemoveAll(filepath.Join(v.BackingDir, format.StateDirName)))

	oldRuntimeDir := filepath.Join(v.Outside, "old")
	status := &rpc.VolumeStatus{Name: v.Name, Dir: []byte(v.Dir), Backing: []byte(v.BackingDir), StateDir: []byte(state)}
	rpctest.Serve(t, oldRuntimeDir, v.Name, v.Dir, oldServer{status: status})
	umount := v.Command("lfs", "umount", v.Dir)
	umount.Env = append(umount.Env, "LFS_RUNTIME_DIR="+oldRuntimeDir)
	harness.Run(t, umount).OK()

	v.State = ""
	v.Backing = false
	tryStart(v).Fails(unix.ENOENT, "--backing "+v.BackingDir)
	v.Backing = true
	v.Start()
	harness.Equal(t, "the state", v.Status().StateDir, state)
	wantFeeds(t, v, 1)
}

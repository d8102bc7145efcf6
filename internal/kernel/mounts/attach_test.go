package mounts

import (
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
	mt "github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
)

func TestMain(m *testing.M) { mt.Main(m, map[string]mt.Role{"server": serve, "user": use}) }

// emptyFS has only a root, and counts the statfs calls on it.
type emptyFS struct {
	fuse.RawFileSystem
	probes atomic.Int64
}

func (*emptyFS) GetAttr(_ <-chan struct{}, _ *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	out.Mode = unix.S_IFDIR | 0o755
	return fuse.OK
}

func (fs *emptyFS) StatFs(<-chan struct{}, *fuse.InHeader, *fuse.StatfsOut) fuse.Status {
	fs.probes.Add(1)
	return fuse.OK
}

const testFlags = ReadOnly | NoSuid | NoExec | NoAtime

func serve(args []string) func([]string) string {
	dir := args[0]
	fs := &emptyFS{RawFileSystem: fuse.NewDefaultRawFileSystem()}
	dev, err := fusedev.Open()
	mt.Must(err)
	f, err := NewFUSE(dev.Fd(), Options{Source: "a source", DefaultPermissions: true, Flags: testFlags})
	mt.Must(err)
	mt.Must(dev.Serve(func() fuse.RawFileSystem { return fs }, fusedev.Options{}))
	return func(question []string) string {
		var err error
		switch question[0] {
		case "attach":
			err = f.Attach(dir)
		case "attach-as-old-kernel":
			if err = f.attach(dir, false); err == nil {
				f.closeFd()
			}
		case "go-beneath":
			err = f.move(dir, kernel.MoveMountBeneath)
		case "read-ahead":
			err = f.SetReadAhead(1 << 20)
		case "inspect":
			state, _, err := Inspect(dir)
			return fmt.Sprintf("%s %v %d", state, err, fs.probes.Load())
		}
		if err != nil {
			return err.Error()
		}
		return ""
	}
}

func attached(t *testing.T, dir string) *mt.Child {
	t.Helper()
	server := mt.Start(t, "server", dir)
	mt.Equal(t, "error of attaching", server.Ask("attach"), "")
	return server
}

func wantState(t *testing.T, dir string, want State, stacked int) {
	t.Helper()
	state, _, err := Inspect(dir)
	mt.Check(t, err)
	mt.Equal(t, "state of "+dir, state, want)
	table, err := ReadTable()
	mt.Check(t, err)
	mt.Equal(t, "our mounts on "+dir, table.stacked(dir), stacked)
}

func TestMountAndUnmount(t *testing.T) {
	root := mt.Scratch(t)
	dir := mt.Mkdir(t, root, "a b\n\xff")
	wantState(t, root, Foreign, 0)
	wantState(t, dir, Unmounted, 0)
	mt.WantErrno(t, "unmounting a foreign mount", Unmount(root, true), unix.EINVAL)

	server := attached(t, dir)
	mt.Equal(t, "the server's view, and requests for it", server.Ask("inspect"), "alive <nil> 0")
	wantState(t, dir, Alive, 1)
	_, top, _ := Inspect(dir)
	mt.Equal(t, "source", top.Source, "a source")
	var stat unix.Statfs_t
	mt.Check(t, unix.Statfs(dir, &stat))
	mt.Equal(t, "flags", flagsOf(stat.Flags), testFlags)
	mt.Equal(t, "a second server is refused", mt.Start(t, "server", dir).Ask("attach"), alreadyServed(dir).Error())

	mt.Equal(t, "error of SetReadAhead", server.Ask("read-ahead"), "")
	kib, err := os.ReadFile(fmt.Sprintf("/sys/class/bdi/0:%d/read_ahead_kb", unix.Minor(top.Device)))
	mt.Check(t, err)
	mt.Equal(t, "read-ahead", string(kib), "1024\n")

	user := mt.Start(t, "user", "cwd", dir)
	err = Unmount(dir, false)
	mt.WantErrno(t, "unmounting a busy mount", err, unix.EBUSY)
	mt.Equal(t, "the error names the user", strings.Contains(err.Error(), fmt.Sprintf("(pid %d)", user.PID)), true)
	mt.Check(t, Unmount(dir, true))
	wantState(t, dir, Unmounted, 0)
}

func TestStoppedServerIsAlive(t *testing.T) {
	dir := mt.Mkdir(t, mt.Scratch(t), "dir")
	server := attached(t, dir)
	mt.Check(t, unix.Kill(server.PID, unix.SIGSTOP))
	mt.Check(t, unix.Waitid(unix.P_PID, server.PID, new(unix.Siginfo), unix.WSTOPPED, nil))
	wantState(t, dir, Alive, 1)
}

func TestReplaceNeverExposes(t *testing.T) {
	for _, shared := range []bool{false, true} {
		t.Run(fmt.Sprint("shared=", shared), func(t *testing.T) {
			root := mt.Scratch(t)
			dirs := []string{mt.Mkdir(t, root, "dir")}
			mt.Mkdir(t, dirs[0], "covered")
			if shared {
				peer := mt.Mkdir(t, mt.Scratch(t), "peer")
				mt.Check(t, unix.Mount("", root, "", unix.MS_SHARED, ""))
				mt.Check(t, unix.Mount(root, peer, "", unix.MS_BIND, ""))
				dirs = append(dirs, peer+"/dir")
			}
			wantEverywhere := func(state State, stacked int) {
				t.Helper()
				for _, dir := range dirs {
					wantState(t, dir, state, stacked)
				}
			}
			server := attached(t, dirs[0])

			var stop atomic.Bool
			defer stop.Store(true)
			seen := mt.Go(t, func() (seen bool) {
				for !stop.Load() {
					for _, dir := range dirs {
						seen = seen || unix.Access(dir+"/covered", unix.F_OK) == nil
					}
				}
				return seen
			})
			for range 3 {
				server.Kill()
				wantEverywhere(Dead, 1)
				openCovered(t, dirs[0])
				server = attached(t, dirs[0])
				wantEverywhere(Alive, 1)
			}

			server.Kill()
			server = mt.Start(t, "server", dirs[0])
			mt.Equal(t, "error of half a replacement", server.Ask("go-beneath"), "")
			server.Kill()
			wantEverywhere(Dead, 2)
			openCovered(t, dirs[0])
			attached(t, dirs[0])
			wantEverywhere(Alive, 1)

			stop.Store(true)
			mt.Equal(t, "the covered tree was seen", seen(), false)
			mt.Check(t, Unmount(dirs[0], false))
			wantEverywhere(Unmounted, 0)
		})
	}
}

func TestReplaceOnOldKernel(t *testing.T) {
	dir := mt.Mkdir(t, mt.Scratch(t), "dir")
	mt.Mkdir(t, dir, "covered")
	server := attached(t, dir)
	mt.Start(t, "user", "cwd", dir) // It keeps the first mount busy to the end.

	var stop atomic.Bool
	defer stop.Store(true)
	seen := mt.Go(t, func() (seen bool) {
		for !stop.Load() {
			seen = seen || unix.Access(dir+"/covered", unix.F_OK) == nil
		}
		return seen
	})
	for range 4 {
		server.Kill()
		openCovered(t, dir)
		server = mt.Start(t, "server", dir)
		mt.Equal(t, "error of attaching", server.Ask("attach-as-old-kernel"), "")
		wantState(t, dir, Alive, 2)
	}
	stop.Store(true)
	mt.Equal(t, "the covered tree was seen", seen(), false)
	mt.Check(t, Unmount(dir, false))
	wantState(t, dir, Unmounted, 0)
}

func TestResolveDeadMount(t *testing.T) {
	root := mt.Scratch(t)
	dir := mt.Mkdir(t, root, "dir")
	mt.Check(t, os.Symlink("dir", root+"/link"))
	server := attached(t, dir)
	t.Chdir(dir)
	server.Kill()
	for _, path := range []string{".", "./", root + "/link", dir + "/"} {
		got, err := Resolve(path)
		mt.Check(t, err)
		mt.Equal(t, path, got, dir)
	}
	_, err := Resolve(root + "/missing")
	mt.WantErrno(t, "a missing directory", err, unix.ENOENT)
}

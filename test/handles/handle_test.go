package handles

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func handleOf(t *testing.T, path string) unix.FileHandle {
	t.Helper()
	handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, path, 0)
	harness.Check(t, err)
	return handle
}

func open(v *harness.Volume, handle unix.FileHandle, flags int) (*os.File, error) {
	top, err := unix.Open(v.Dir, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(top)
	fd, err := unix.OpenByHandleAt(top, handle, flags|unix.O_CLOEXEC)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), "handle"), nil
}

// content returns what a handle's file holds, or the error.
func content(v *harness.Volume, handle unix.FileHandle) string {
	f, err := open(v, handle, unix.O_RDONLY)
	if err != nil {
		return err.Error()
	}
	defer f.Close()
	text, err := io.ReadAll(f)
	if err != nil {
		return err.Error()
	}
	return string(text)
}

// dropCaches makes the kernel forget one file system's unused names and files.
func dropCaches(t *testing.T, dir string) {
	t.Helper()
	config, err := unix.Fspick(unix.AT_FDCWD, dir, unix.FSPICK_CLOEXEC)
	harness.Check(t, err)
	defer unix.Close(config)
	harness.Check(t, unix.FsconfigReconfigure(config))
}

// forgettings are the ways in which the kernel or the server loses track of a file.
func forgettings(t *testing.T, v *harness.Volume) map[string]func() {
	return map[string]func(){
		"dropped caches": func() { dropCaches(t, v.Dir) },
		"a kill":         v.Crash,
		"a restart": func() {
			v.Lfs("restart").OK()
			dropCaches(t, v.Dir)
		},
		"a reboot": func() {
			v.Stop()
			if v.FS.Image != "" {
				harness.Check(t, os.RemoveAll(filepath.Join(v.StateDir(), "hints.db")))
				v.FS.Unmount()
				v.FS.Mount()
			}
			v.Start()
		},
	}
}

// checkHandles takes handles in each of the directories, which it makes.
func checkHandles(t *testing.T, v *harness.Volume, dirs ...string) {
	stale := unix.ESTALE.Error()
	for how, forget := range forgettings(t, v) {
		want := map[*unix.FileHandle]string{}
		for _, dir := range dirs {
			dir = filepath.Join(dir, how)
			v.Mkdir(dir)
			for i, fate := range []string{"kept", "renamed", "deleted", "replaced"} {
				name := filepath.Join(dir, fmt.Sprint(i))
				v.Write(name, name)
				handle := handleOf(t, v.Path(name))
				want[&handle] = name
				switch fate {
				case "renamed":
					v.Rename(name, name+".moved")
				case "deleted":
					v.Remove(name)
					want[&handle] = stale
				case "replaced": // The new file may well get the old one's inode number.
					v.Remove(name)
					dropCaches(t, v.Dir)
					v.Write(name, "another")
					want[&handle] = stale
				}
			}
		}
		forget()
		v.Touch(harness.Numbered("after "+how, 20)...)
		for handle, text := range want {
			harness.Equal(t, "after "+how, content(v, *handle), text)
		}
	}
}

func TestAHandleOpensItsFileOrNone(t *testing.T) {
	for _, kind := range []string{harness.Ext4, harness.XFS, harness.Btrfs, harness.Tmpfs} {
		t.Run(kind, func(t *testing.T) {
			checkHandles(t, harness.Start(t, harness.Options{FS: harness.NewFS(t, kind, 0)}), "a/b")
		})
	}
	t.Run("audit", func(t *testing.T) {
		checkHandles(t, harness.Start(t, harness.Options{Flags: []string{"--audit-refusals"}}), "a")
	})
	t.Run("undo", func(t *testing.T) { // Deleted files live on there.
		v := harness.Start(t, harness.Options{FS: harness.NewFS(t, harness.Ext4, 0)})
		v.Lfs("undo", "on", format.Global).OK()
		checkHandles(t, v, "a")
	})
}

// On XFS, inode numbers grow with the size of the disk.
func TestInodeNumbersBeyond32Bits(t *testing.T) {
	v := harness.Start(t, harness.Options{FS: harness.NewFS(t, harness.XFS, 4<<40)})
	dirs := harness.Numbered("d", 4)
	v.Mkdir(dirs...)
	var highest uint64
	for _, dir := range dirs {
		highest = max(highest, v.Stat(dir).Ino)
	}
	if highest < 1<<32 {
		t.Fatalf("the highest inode number is only %#x", highest)
	}
	checkHandles(t, v, dirs...)
}

func TestEntriesByHandleHaveTheTruePath(t *testing.T) {
	v := harness.Start(t, harness.Options{FS: harness.NewFS(t, harness.Ext4, 0)})
	for how, forget := range forgettings(t, v) {
		v.Mkdir("a/b")
		v.Write("a/b/f", "text")
		file, dir := handleOf(t, v.Path("a/b/f")), handleOf(t, v.Path("a/b"))
		v.Rename("a/b/f", "a/g")
		v.Rename("a", how)
		forget()
		feed := v.NewFeed(format.Global, "--mask", "create,write")

		f, err := open(v, file, unix.O_WRONLY)
		harness.Check(t, err)
		_, err = f.WriteString("more")
		harness.Check(t, err)
		harness.Check(t, f.Close())
		d, err := open(v, dir, unix.O_RDONLY)
		harness.Check(t, err)
		harness.Check(t, unix.Mkdirat(int(d.Fd()), "../c", 0o755))
		harness.Check(t, d.Close())
		v.Expect(feed, "write "+how+"/g", "create "+how+"/c")
		v.Lfs("feed", "destroy", feed).OK()
	}
}

func TestNoHandleLeadsOutOfTheVolume(t *testing.T) {
	fs := harness.NewFS(t, harness.Ext4, 0)
	whole := harness.Start(t, harness.Options{FS: fs})
	whole.Mkdir("inside", "outside")
	whole.Write("inside/f", "inside")
	whole.Write("outside/f", "outside")
	whole.Write("inside/state", "it becomes a part of the state")
	handles := map[string]unix.FileHandle{}
	for _, name := range []string{"inside/f", "inside/state", "outside", "outside/f"} {
		handles[name] = handleOf(t, whole.Path(name))
	}
	whole.Stop()

	v := harness.Start(t, harness.Options{FS: &harness.FS{Dir: whole.Dir}, Name: "inside"})
	v.Stop()
	whole.Rename("inside/state", "inside/.lustre/file")
	v.Start()
	harness.Equal(t, "a file inside", content(v, handles["inside/f"]), "inside")
	for _, name := range []string{"inside/state", "outside", "outside/f"} {
		harness.Equal(t, name, content(v, handles[name]), unix.ESTALE.Error())
	}
}

// The released version numbered its nodes from 4, with generation 0.
func TestAHandleOfCountedNodesIsStale(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	v.Touch(harness.Numbered("f", 8)...)
	present := handleOf(t, v.Path("f00000"))
	for id := range byte(8) {
		handle := unix.NewFileHandle(present.Type(), []byte{0, 0, 0, 0, 4 + id, 0, 0, 0, 0, 0, 0, 0})
		harness.Equal(t, "content", content(v, handle), unix.ESTALE.Error())
	}
}

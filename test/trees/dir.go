// Package trees supports random tests. An Actor changes a directory tree at random, and a Dir
// describes a tree exactly, so that a test can compare it with a copy or with its earlier state.
// Describing a tree must not change it, so a Dir reads without moving atimes.
package trees

import (
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// Dir is a tree to look at. Looking moves no atime.
type Dir struct {
	harness.Tree
	t       testing.TB
	backing bool
}

// File is a name below a Dir.
type File struct {
	Name string
	Kind fs.FileMode
}

// Of returns a tree as users see it.
func Of(t testing.TB, tree harness.Tree) Dir { return Dir{Tree: tree, t: t} }

// Backing returns the files of a volume that is mounted with --backing.
func Backing(t testing.TB, v *harness.Volume) Dir {
	return Dir{Tree: harness.NewTree(t, v.BackingDir), t: t, backing: true}
}

// Under returns the files that a mount in place hides. Call it before the volume starts.
func Under(t testing.TB, v *harness.Volume) Dir {
	t.Helper()
	// --backing would do, but the kernel would then cache next to nothing.
	clone, err := unix.OpenTree(unix.AT_FDCWD, v.FS.Dir, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	harness.Check(t, err)
	t.Cleanup(func() { unix.Close(clone) })
	hidden := fmt.Sprintf("/proc/%d/fd/%d/%s", unix.Getpid(), clone, v.Name)
	return Dir{Tree: harness.NewTree(t, hidden), t: t, backing: true}
}

// List returns a directory and all below it, parents first.
func (d Dir) List(top string) []File {
	all := []File{{Name: top, Kind: fs.ModeDir}}
	dir, err := os.OpenFile(d.Path(top), os.O_RDONLY|unix.O_NOATIME, 0)
	harness.Check(d.t, err)
	entries, err := dir.ReadDir(-1)
	dir.Close()
	harness.Check(d.t, err)
	slices.SortFunc(entries, func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) })
	for _, e := range entries {
		name := path.Join(top, e.Name())
		if name == format.StateDirName && d.backing {
			continue
		}
		if e.IsDir() {
			all = append(all, d.List(name)...)
		} else {
			all = append(all, File{Name: name, Kind: e.Type()})
		}
	}
	return all
}

// Describe returns what a copy of a file would have too, but for its atime and link count.
func (d Dir) Describe(f File) string {
	st := d.Stat(f.Name)
	at := d.Path(f.Name)
	text := fmt.Sprintf("mode=%o owner=%d:%d rdev=%x mtime=%v", st.Mode, st.Uid, st.Gid, st.Rdev, st.Mtim)
	if f.Kind.IsRegular() {
		file, err := os.OpenFile(at, os.O_RDONLY|unix.O_NOATIME, 0)
		harness.Check(d.t, err)
		defer file.Close()
		data := make([]byte, st.Size+1)
		n, _ := io.ReadFull(file, data) // An error shows in the sum.
		text += fmt.Sprintf(" size=%d read=%d sum=%x", st.Size, n, crc32.ChecksumIEEE(data[:n]))
	}
	buf := make([]byte, 2048)
	n, err := unix.Llistxattr(at, buf)
	harness.Check(d.t, err)
	for _, name := range harness.Sorted(strings.FieldsFunc(string(buf[:n]), func(r rune) bool { return r == 0 })) {
		if strings.HasPrefix(name, "trusted.SGI_ACL_") { // XFS lists each ACL twice.
			continue
		}
		n, err := unix.Lgetxattr(at, name, buf)
		harness.Check(d.t, err)
		text += fmt.Sprintf(" %s=%x", name, buf[:n])
	}
	return text
}

// DescribeAll returns a line for each name at and below top. An exact copy of the tree gives
// the same lines. Unlike the other methods, it moves the atimes of symlinks.
func (d Dir) DescribeAll(top string) (lines []string) {
	first := map[uint64]string{}
	for _, f := range d.List(top) {
		line := fmt.Sprintf("%q %s", f.Name, d.Describe(f))
		if inode := d.Stat(f.Name).Ino; first[inode] != "" {
			line += fmt.Sprintf(" is %q", first[inode])
		} else {
			first[inode] = f.Name
		}
		if f.Kind == fs.ModeSymlink {
			target, err := os.Readlink(d.Path(f.Name))
			harness.Check(d.t, err)
			line += " -> " + target
		}
		lines = append(lines, line)
	}
	return lines
}

// OneOf picks a choice at random.
func OneOf[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// GoSources returns Go's src tree, a large one that every test machine has.
func GoSources(t testing.TB) string {
	t.Helper()
	harness.NeedTools(t, "go")
	return filepath.Join(strings.TrimSpace(harness.Run(t, exec.Command("go", "env", "GOROOT")).OK().Stdout), "src")
}

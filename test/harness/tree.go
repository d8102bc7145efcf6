package harness

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// Tree is a directory to work in. Its methods take names relative to Dir, and
// end the test on failure.
type Tree struct {
	Dir string
	t   testing.TB
}

// NewTree makes the directory, if it is not there yet.
func NewTree(t testing.TB, dir string) Tree {
	t.Helper()
	Check(t, os.MkdirAll(dir, 0o755))
	Check(t, os.Chmod(dir, 0o755))
	return Tree{Dir: dir, t: t}
}

// Path returns the absolute path of a name.
func (d Tree) Path(name string) string { return filepath.Join(d.Dir, name) }

// Rel is the reverse of Path. It leaves a path outside the tree as it is.
func (d Tree) Rel(path string) string {
	if path == d.Dir {
		return "."
	}
	return strings.TrimPrefix(path, d.Dir+"/")
}

// Mkdir makes directories, with their parents.
func (d Tree) Mkdir(names ...string) {
	d.t.Helper()
	for _, name := range names {
		Check(d.t, os.MkdirAll(d.Path(name), 0o755))
	}
}

// Touch makes empty files without opening them, so each gives just a create entry.
func (d Tree) Touch(names ...string) {
	d.t.Helper()
	for _, name := range names {
		if err := unix.Mknod(d.Path(name), unix.S_IFREG|0o644, 0); err != nil {
			d.t.Fatalf("mknod %s: %v", d.Path(name), err)
		}
	}
}

// Write appends to a file, which it creates if need be.
func (d Tree) Write(name, text string) {
	d.t.Helper()
	Check(d.t, Append(d.Path(name), text))
}

// Append is Tree.Write for use in goroutines and under User.Do.
func Append(path, text string) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	if _, err := f.WriteString(text); err != nil {
		f.Close()
		return err
	}
	return f.Close()
}

// Read returns a file's content.
func (d Tree) Read(name string) string {
	d.t.Helper()
	data, err := os.ReadFile(d.Path(name))
	Check(d.t, err)
	return string(data)
}

// Open opens a file, which clean-up closes. A new one gets mode 0644.
func (d Tree) Open(name string, flags int) *os.File {
	d.t.Helper()
	f, err := os.OpenFile(d.Path(name), flags, 0o644)
	Check(d.t, err)
	d.t.Cleanup(func() { f.Close() })
	return f
}

// Rename is rename(2).
func (d Tree) Rename(from, to string) {
	d.t.Helper()
	if err := unix.Rename(d.Path(from), d.Path(to)); err != nil {
		d.t.Fatalf("rename %s %s: %v", d.Path(from), to, err)
	}
}

// Link makes a hard link.
func (d Tree) Link(from, to string) {
	d.t.Helper()
	Check(d.t, os.Link(d.Path(from), d.Path(to)))
}

// Symlink makes a symbolic link.
func (d Tree) Symlink(target, name string) {
	d.t.Helper()
	Check(d.t, os.Symlink(target, d.Path(name)))
}

// Remove removes files and empty directories, making no request that fails.
func (d Tree) Remove(names ...string) {
	d.t.Helper()
	for _, name := range names {
		flags := 0
		if d.Stat(name).Mode&unix.S_IFMT == unix.S_IFDIR {
			flags = unix.AT_REMOVEDIR
		}
		if err := unix.Unlinkat(unix.AT_FDCWD, d.Path(name), flags); err != nil {
			d.t.Fatalf("remove %s: %v", d.Path(name), err)
		}
	}
}

// Chmod sets the permission bits, in the form that chmod(2) takes.
func (d Tree) Chmod(name string, mode uint32) {
	d.t.Helper()
	Check(d.t, unix.Chmod(d.Path(name), mode))
}

// Own sets a file's owner, group and permission bits.
func (d Tree) Own(name string, uid, gid, mode uint32) {
	d.t.Helper()
	Check(d.t, os.Chown(d.Path(name), int(uid), int(gid)))
	d.Chmod(name, mode)
}

// Stat is lstat(2).
func (d Tree) Stat(name string) (st unix.Stat_t) {
	d.t.Helper()
	if err := unix.Lstat(d.Path(name), &st); err != nil {
		d.t.Fatalf("lstat %s: %v", d.Path(name), err)
	}
	return st
}

// Shell runs a bash script in the directory as a user. It stops at the first failure.
func (d Tree) Shell(u User, script string, args ...string) Result {
	d.t.Helper()
	return Run(d.t, u.Command(d.Script(script, args...)))
}

// Script prepares the command that Shell runs.
func (d Tree) Script(script string, args ...string) *exec.Cmd {
	// The script changes directory itself. With cmd.Dir, the request to the volume would come
	// before exec, and hold up every other fork.
	prologue := `cd "$0"; umask 022; export LC_ALL=C; `
	return exec.Command("bash", append([]string{"-euo", "pipefail", "-c", prologue + script, d.Dir}, args...)...)
}

// walk visits all that is below Dir, except the state directory.
func (d Tree) walk(visit func(name string, entry fs.DirEntry)) {
	d.t.Helper()
	Check(d.t, filepath.WalkDir(d.Dir, func(path string, entry fs.DirEntry, err error) error {
		name := d.Rel(path)
		if err != nil || name == "." {
			return err
		}
		if name == format.StateDirName {
			return fs.SkipDir
		}
		visit(name, entry)
		return nil
	}))
}

var kinds = map[fs.FileMode]string{
	0: "file", fs.ModeDir: "dir", fs.ModeSymlink: "symlink", fs.ModeNamedPipe: "fifo", fs.ModeSocket: "socket",
	fs.ModeDevice: "block", fs.ModeDevice | fs.ModeCharDevice: "char",
}

// Names lists the tree, sorted, as lines of a name and its kind.
func (d Tree) Names() (lines []string) {
	d.t.Helper()
	d.walk(func(name string, entry fs.DirEntry) { lines = append(lines, name+" "+kinds[entry.Type()]) })
	slices.Sort(lines)
	return lines
}

// Snapshot is Names with modes, owners, link counts and contents, for comparing two trees.
func (d Tree) Snapshot() (lines []string) {
	d.t.Helper()
	d.walk(func(name string, entry fs.DirEntry) {
		st := d.Stat(name)
		line := fmt.Sprintf("%s mode=%o owner=%d:%d nlink=%d rdev=%x", name, st.Mode, st.Uid, st.Gid, st.Nlink, st.Rdev)
		switch entry.Type() {
		case 0:
			line += fmt.Sprintf(" size=%d sum=%.8x", st.Size, sha256.Sum256([]byte(d.Read(name))))
		case fs.ModeSymlink:
			target, err := os.Readlink(d.Path(name))
			Check(d.t, err)
			line += " -> " + target
		}
		lines = append(lines, line)
	})
	return lines
}

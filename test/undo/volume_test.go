package undo

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
	"github.com/llfeed/llfeed/test/trees"
)

var root, alice = harness.Root, harness.Alice

// volume is a mount in place, with a way to the files under it.
type volume struct {
	*harness.Volume
	t     testing.TB
	under trees.Dir
}

// newVolume does not start the server.
func newVolume(t testing.TB, opts harness.Options) *volume {
	t.Helper()
	v := &volume{Volume: harness.New(t, opts), t: t}
	v.under = trees.Under(t, v.Volume)
	return v
}

func on(t testing.TB, kind string) harness.Options {
	return harness.Options{FS: harness.NewFS(t, kind, 0)}
}

// start runs a script in a new volume, and then turns undo on for all of it.
func start(t testing.TB, opts harness.Options, script string, limits ...string) *volume {
	t.Helper()
	v := newVolume(t, opts)
	v.sh(script)
	v.Start()
	v.undoOn(format.Global, limits...)
	return v
}

func (v *volume) sh(script string) string {
	v.t.Helper()
	return v.Shell(root, script).OK().Text()
}

func (v *volume) undoOn(fileset string, limits ...string) {
	v.t.Helper()
	v.Lfs(append([]string{"undo", "on", fileset}, limits...)...).OK()
}

// mark returns the tree as it is at the mark.
func (v *volume) mark(name string) snapshot {
	v.t.Helper()
	_, err := v.Client().MarkNew(harness.Context(v.t), name)
	harness.Check(v.t, err)
	return v.snapshot()
}

// rollback runs the command on a name in the volume, or with "" on all of it.
func (v *volume) rollback(name, to string, flags ...string) harness.Result {
	v.t.Helper()
	args := append([]string{"rollback", "--to", to}, flags...)
	if name != "" {
		args = append(args, v.Path(name))
	}
	return v.Lfs(args...)
}

// restores checks that a whole rollback gives a tree.
func (v *volume) restores(to string, want snapshot) {
	v.t.Helper()
	v.rollback("", to, "--yes").OK()
	v.want("after the rollback to "+to, want)
}

// refuses checks that a rollback and its dry run both fail, and touch nothing.
func (v *volume) refuses(name, to string, errno syscall.Errno, words ...string) {
	v.t.Helper()
	before, stamps := v.snapshot(), v.ctimes()
	v.rollback(name, to, "--dry-run").Fails(errno, words...)
	v.rollback(name, to, "--yes").Fails(errno, words...)
	v.want("after a refusal", before)
	harness.WantLines(v.t, "ctimes after a refusal", v.ctimes(), stamps)
}

func (v *volume) ctimes() (lines []string) {
	v.t.Helper()
	for _, f := range v.list() {
		lines = append(lines, fmt.Sprintf("%q %v", f.Name, v.under.Stat(f.Name).Ctim))
	}
	return lines
}

func (v *volume) undoInfo() llapi.UndoInfo {
	v.t.Helper()
	list, err := v.Client().UndoList(harness.Context(v.t))
	if err != nil || len(list) != 1 {
		v.t.Fatalf("want one fileset with undo, got %v, %v", list, err)
	}
	return list[0]
}

func (v *volume) reachable(mark string) bool {
	v.t.Helper()
	marks, err := v.Client().Marks(harness.Context(v.t))
	harness.Check(v.t, err)
	return slices.ContainsFunc(marks, func(m llapi.Mark) bool { return m.Name == mark && m.Reachable })
}

// used returns the bytes in use on the volume's file system.
func (v *volume) used() int64 {
	v.t.Helper()
	dir, err := unix.Open(v.FS.Dir, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	harness.Check(v.t, err)
	defer unix.Close(dir)
	var fs unix.Statfs_t
	harness.Check(v.t, unix.Syncfs(dir))
	harness.Check(v.t, unix.Fstatfs(dir, &fs))
	return int64(fs.Blocks-fs.Bfree) * fs.Frsize
}

// noticed reports whether lfs status tells of something.
func (v *volume) noticed(text string) bool {
	v.t.Helper()
	return strings.Contains(v.Lfs("status", "--json").OK().Stdout, text)
}

// killDuringRollback kills the server soon after a rollback's first change, and starts it again.
func (v *volume) killDuringRollback(to llapi.Moment, path string, linger func()) {
	v.t.Helper()
	begun, client, ctx := make(chan struct{}, 1), v.Client(), harness.Context(v.t)
	ended := harness.Go(func() error {
		defer close(begun)
		_, err := client.Rollback(ctx, to, llapi.RollbackOptions{Path: path, Progress: func(uint64, uint64) {
			if len(begun) == 0 {
				begun <- struct{}{}
			}
		}})
		return err
	})
	harness.Receive(v.t, "the rollback to begin", begun)
	linger()
	v.Kill()
	if err := harness.Receive(v.t, "the rollback to end", ended); err != nil && format.ErrnoOf(err) != syscall.ENOTCONN && format.ErrnoOf(err) != syscall.ECANCELED {
		v.t.Fatal(err)
	}
	v.Start()
}

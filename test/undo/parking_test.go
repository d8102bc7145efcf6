package undo

import (
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
	"github.com/llfeed/llfeed/test/trees"
)

// linksOf asks the server, not the kernel's cache.
func linksOf(t *testing.T, f *os.File) uint32 {
	t.Helper()
	var st unix.Statx_t
	harness.Check(t, unix.Statx(int(f.Fd()), "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_NLINK, &st))
	return st.Nlink
}

func TestParkedFilesAreInvisible(t *testing.T) {
	t.Parallel()
	v := start(t, on(t, harness.Ext4), "mkdir -p p/dir; echo one >p/a; ln p/a p/b; echo two >p/over; echo three >p/new")
	before := v.mark("m")
	file, dir, over := v.Open("p/a", os.O_RDWR), v.Open("p/dir", os.O_RDONLY), v.Open("p/over", os.O_RDONLY)
	fids := map[string]format.FID{"p/a": v.FID("p/a"), "p/dir": v.FID("p/dir"), "p/over": v.FID("p/over")}

	v.Remove("p/a")
	harness.Equal(t, "links after one of two is removed", linksOf(t, file), 1)
	v.Remove("p/b", "p/dir")
	v.Rename("p/new", "p/over")
	for _, f := range []*os.File{file, dir, over} {
		harness.Equal(t, "links of "+f.Name(), linksOf(t, f), 0)
	}
	harness.Equal(t, "links of the parent", v.Stat("p").Nlink, 2)
	harness.Equal(t, "names", fmt.Sprint(v.shown().List(".")), "[{. d---------} {p d---------} {p/over ----------}]")
	harness.Equal(t, "the reserved directory", v.sh("ls -A .lustre"), "feed")
	for _, fid := range fids {
		v.Lfs("fid2path", fid.String()).Fails(syscall.ENOENT)
	}
	harness.WantErrno(t, "linking a deleted file", unix.Linkat(int(file.Fd()), "", unix.AT_FDCWD, v.Path("again"), unix.AT_EMPTY_PATH), syscall.ENOENT)
	harness.WantErrno(t, "creating in a deleted directory", unix.Mkdirat(int(dir.Fd()), "x", 0o755), syscall.ENOENT)
	_, err := file.WriteAt([]byte("written while deleted"), 0)
	harness.Check(t, err)

	v.restores("m", before)
	harness.Equal(t, "links afterwards", linksOf(t, file), 2)
	for name, fid := range fids {
		harness.Equal(t, "FID of "+name, v.FID(name), fid)
	}
	harness.Equal(t, "fid2path", v.Lfs("fid2path", fids["p/dir"].String()).OK().Text(), v.Path("p/dir"))
}

func TestChangesThroughANewLinkAreUndone(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{}, "echo old >a")
	before := v.mark("m")
	v.sh("ln a b; echo new >b; rm b")
	v.restores("m", before)
}

func TestRefusedRemovalsParkNothing(t *testing.T) {
	t.Parallel()
	opts := on(t, harness.Ext4)
	opts.Flags = []string{"--audit-refusals"}
	v := start(t, opts, "mkdir -p mine/empty sticky/empty open/empty open/full; touch mine/f sticky/f open/full/f; chmod 1777 sticky; chmod 777 open")
	before := v.mark("m")
	for _, script := range []string{"rm -f mine/f", "rmdir mine/empty", "rm -f sticky/f", "rmdir sticky/empty", "rmdir open/full", "mv -T open/empty mine/empty"} {
		if r := v.Shell(alice, script); r.Code == 0 {
			t.Errorf("allowed: %v", r)
		}
	}
	v.want("after the refusals", before)
	v.Shell(alice, "rmdir open/empty").OK() // She may not write to it, which moving it would take.
	v.restores("m", before)
}

func TestRemovingGoSourcesIsUndone(t *testing.T) {
	t.Parallel()
	opts := on(t, harness.Ext4)
	opts.Timeout = 8 * harness.Patience
	v := newVolume(t, opts)
	run := func(cmd *exec.Cmd) { harness.Spawn(t, cmd).WaitUpTo(opts.Timeout).OK() }
	run(v.Script(`cp -a "$1/." src; sync -f .`, trees.GoSources(t)))
	v.Start()
	v.undoOn(format.Global)
	before := v.mark("m")
	if len(before) < 5000 {
		t.Fatalf("only %d files in Go's sources", len(before))
	}
	run(v.Script("rm -rf src"))
	harness.WantLines(t, "names", v.Names(), nil)
	run(v.Command("lfs", "rollback", "--to", "m", "--yes"))
	v.compare("after the rollback", v.snapshot(), before)
}

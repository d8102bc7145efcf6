package undo

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

func TestRestartsDoNotBlock(t *testing.T) {
	t.Parallel()
	v := start(t, on(t, harness.Ext4), twoTrees)
	before := v.mark("m")
	for i, restart := range []func(){
		v.Restart,
		v.Crash,
		func() { v.Terminate(); v.Start() },
		func() { v.Kill(); v.Lfs("umount", v.Dir).OK(); v.Start() },
	} {
		v.sh(fmt.Sprintf("echo x >>a/f; mkdir d%d; echo y >d%[1]d/f; mv d%[1]d/f b/f; ln b/f b/%[1]d; chmod 7%[1]d0 a/sub", i))
		restart()
	}
	v.restores("m", before)
}

func TestAStopUnderLoadDoesNotBlock(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{}, twoTrees)
	before := v.mark("m")
	writer := harness.Spawn(t, v.Script("exec 3>>a/f; echo started; while echo x >&3; do :; done"))
	writer.WaitForOutput("started")
	v.Terminate()
	writer.Wait()
	v.Start()
	v.restores("m", before)
}

func TestChangesWhileStoppedBlock(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ stopped, later string }{
		"write":           {"echo x >>a/f", ":"},
		"create":          {"touch a/sub/new", ":"},
		"delete":          {"rm a/sub/h", ":"},
		"chmod":           {"chmod 700 a/sub/deep", ":"},
		"changed again":   {"echo x >>a/f", "echo y >>a/f"},
		"deleted later":   {"echo x >>a/sub/deep/g", "rm -r a/sub"},
		"changed earlier": {"echo x >>a/sub/h", ":"},
	} {
		t.Run(name, func(t *testing.T) {
			v := start(t, harness.Options{}, twoTrees)
			before := v.mark("m")
			v.sh("rm b/f; chmod 600 a/sub/h")
			v.Stop()
			v.sh(c.stopped)
			v.Start()
			restarted := v.mark("restarted")
			v.sh(c.later)
			v.refuses("", "m", syscall.ESTALE, "while the server was stopped")
			v.refuses("a", "m", syscall.ESTALE, "while the server was stopped")
			v.restores("restarted", restarted)
			v.rollback("b", "m", "--yes").OK()
			v.compare("a path that was left alone", v.snapshot().below("b"), before.below("b"))
		})
	}
}

func TestAnInterruptedRollbackFinishesAtTheNextStart(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{}, ":")
	feed := v.NewFeed(format.Global, "--mask", "replicate")
	v.sh("mkdir d; touch d/{1..500}")
	before := v.mark("m")
	v.sh("rm -r d")
	emptied := v.mark("emptied")
	// The kill races with the rollback, which may win.
	harness.WaitFor(t, "a kill in mid-rollback", func() bool {
		v.restores("emptied", emptied)
		v.killDuringRollback(llapi.AtMark("m"), "", func() {})
		v.want("after the start", before)
		return v.noticed("is now finished")
	})
	v.WantReplay(v.Drain(feed))
}

func TestStateElsewhereAndSync(t *testing.T) {
	t.Parallel()
	for name, configure := range map[string]func(*testing.T, *harness.Options){
		"state": func(t *testing.T, o *harness.Options) {
			o.State = filepath.Join(harness.NewFS(t, harness.Tmpfs, 0).Dir, "state")
		},
		"sync": func(_ *testing.T, o *harness.Options) { o.Flags = []string{"--sync"} },
	} {
		t.Run(name, func(t *testing.T) {
			opts := on(t, harness.Ext4)
			configure(t, &opts)
			v := start(t, opts, twoTrees)
			before := v.mark("m")
			v.sh("rm -r a/sub; echo x >b/f")
			v.Crash()
			v.sh("mv b a")
			v.Restart()
			v.restores("m", before)
		})
	}
}

func TestMissingOldDataRefuses(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{}, twoTrees)
	v.mark("m")
	v.sh("rm b/f; echo x >a/f")
	files, err := filepath.Glob(v.under.Path(".lustre/undo/*/data"))
	harness.Check(t, err)
	harness.Check(t, os.Truncate(slices.Min(files), 0))
	v.refuses("", "m", syscall.EBADMSG, "a/f")
}

func TestAPowerFailureEndsOnlyUndoThatMayBeTorn(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{"unsynced": nil, "sync": {"--sync"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := harness.New(t, harness.Options{FS: harness.NewFS(t, harness.Ext4, 0), Flags: flags})
			v.Shell(root, "echo one >a; echo one >b; sync -f .").OK()
			v.Start()
			v.Lfs("undo", "on", format.Global).OK()
			v.Lfs("epoch", "mark", "m").OK()
			v.Shell(root, "rm a; echo two >b; sync b").OK()
			harness.CutPower(t, v, v.FS)
			harness.Reboot(t, v, v.FS)
			v.Start()
			result := v.Lfs("rollback", "--to", "m", "--yes")
			if flags == nil {
				result.Fails(syscall.ERANGE, "the power or the disk failed")
				return
			}
			result.OK()
			harness.Equal(t, "the files", v.Read("a")+v.Read("b"), "one\none\n")
		})
	}
}

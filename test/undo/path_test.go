package undo

import (
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

const twoTrees = "mkdir -p a/sub/deep b; echo 1 >a/f; echo 2 >a/sub/deep/g; echo 3 >a/sub/h; echo 4 >b/f; "

func TestPathRestoresOnlyThat(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ path, script string }{
		"a subtree":           {"a", "rm -r a/sub; echo x >>a/f; touch a/new; chmod 700 a"},
		"a file":              {"a/f", "echo x >a/f"},
		"a deleted file":      {"a/f", "rm a/f"},
		"a deleted directory": {"a", "rm -r a"},
		"a replaced one":      {"a", "rm -r a; mkdir a; touch a/f"},
		"a new file":          {"a/new", "touch a/new"},
	} {
		t.Run(name, func(t *testing.T) {
			v := start(t, harness.Options{}, twoTrees)
			before := v.mark("m")
			v.sh(c.script + "; echo x >>b/f; touch b/new")
			changed := v.snapshot()
			v.rollback(c.path, "m", "--yes").OK()
			v.compare("inside", v.snapshot().below("a"), before.below("a"))
			v.compare("outside", v.snapshot().below("b"), changed.below("b"))
			v.restores("m", before)
		})
	}
}

func TestPathBelowDeletedParents(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{}, twoTrees+"chown 61001 a/sub; chmod 750 a/sub")
	before := v.mark("m")
	v.sh("rm -r a b")
	v.rollback("a/sub/deep/g", "m", "--yes").OK()
	harness.WantLines(t, "names", v.Names(), []string{"a dir", "a/sub dir", "a/sub/deep dir", "a/sub/deep/g file"})
	v.compare("the file", v.snapshot().below("a/sub/deep/g"), before.below("a/sub/deep/g"))
	harness.Equal(t, "its grandparent", v.sh("stat -c '%u %a' a/sub"), "61001 750")
	v.restores("m", before)
}

func TestPathConflicts(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		path, script string
		errno        syscall.Errno
		says         string
	}{
		"moved out":           {"a", "mv a/f b/moved", syscall.ENOTEMPTY, "b/moved"},
		"directory moved out": {"a", "mv a/sub b", syscall.ENOTEMPTY, "b/sub"},
		"moved in":            {"a", "mv b/f a/moved", syscall.ENOTEMPTY, "b/f"},
		"parent made again":   {"a/sub/h", "rm -r a/sub; mkdir a/sub", syscall.ENOTEMPTY, "made again"},
		"parent now a file":   {"a/sub/h", "rm -r a/sub; touch a/sub", syscall.ENOTEMPTY, "made again"},
		"never there":         {"a/typo", ":", syscall.ENOENT, "neither now nor"},
	} {
		t.Run(name, func(t *testing.T) {
			v := start(t, harness.Options{}, twoTrees)
			before := v.mark("m")
			v.sh("echo x >>a/sub/deep/g; " + c.script)
			v.refuses(c.path, "m", c.errno, c.says)
			v.restores("m", before)
		})
	}
}

// startWithFileset gives undo to the directory a only.
func startWithFileset(t *testing.T) (*volume, snapshot) {
	t.Helper()
	v := newVolume(t, harness.Options{})
	v.sh(twoTrees)
	v.Start()
	v.NewFileset("set", "a")
	v.undoOn("set")
	return v, v.mark("m")
}

func TestFilesetRestoresOnlyItself(t *testing.T) {
	t.Parallel()
	for name, script := range map[string]string{
		"changed":   "rm -r a/sub; echo x >a/f",
		"deleted":   "rm -r a",
		"renamed":   "mv a z",
		"moved out": "mv a/sub out",
		"moved in":  "mkdir in; touch in/x; mv in a",
	} {
		t.Run(name, func(t *testing.T) {
			v, before := startWithFileset(t)
			v.sh(script + "; echo x >>b/f")
			changed := v.snapshot()
			v.refuses("b", "m", syscall.ENODATA, "no fileset with undo")
			v.rollback("", "m", "--yes").OK()
			v.compare("inside", v.snapshot().below("a"), before.below("a"))
			v.compare("outside", v.snapshot().below("b"), changed.below("b"))
			v.Lfs("fileset", "destroy", "set").Fails(syscall.EBUSY, "undo off")
		})
	}
}

func TestFilesetConflicts(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		script string
		errno  syscall.Errno
		says   string
	}{
		"changed outside":          {"mv a/f b/x; echo x >>b/x", syscall.ESTALE, "outside the filesets"},
		"changed below outside":    {"mv a/sub b; echo x >>b/sub/deep/g", syscall.ESTALE, "outside the filesets"},
		"changed and brought back": {"mv a/f b/x; echo x >>b/x; mv b/x a/f", syscall.ESTALE, "outside the filesets"},
		"deleted outside":          {"mv a/f b/x; rm b/x", syscall.ENOTEMPTY, "deleted outside"},
		"moved on outside":         {"mv a/sub b; mv b/sub b/other", syscall.ENOTEMPTY, "moved again"},
		"old name taken":           {"mv b/f a/x; touch b/f", syscall.ENOTEMPTY, "in the way"},
	} {
		t.Run(name, func(t *testing.T) {
			v, _ := startWithFileset(t)
			v.sh("touch a/new; " + c.script)
			v.refuses("", "m", c.errno, c.says)
		})
	}
}

func TestFilesThatJoinAFilesetChangedBlock(t *testing.T) {
	t.Parallel()
	v, _ := startWithFileset(t)
	v.sh("echo x >>b/f")
	v.Lfs("fileset", "add", "set", v.Path("b")).OK()
	v.refuses("", "m", syscall.ESTALE, "b/f", "added to fileset")
}

// Their old images would mix with changes that have none.
func TestFilesThatLoseTheirUndoAreLeftAlone(t *testing.T) {
	t.Parallel()
	for name, leave := range map[string]func(*volume){
		"removed": func(v *volume) { v.Lfs("fileset", "remove", "other", v.Path("b")).OK() },
		"off":     func(v *volume) { v.Lfs("undo", "off", "other").OK() },
	} {
		t.Run(name, func(t *testing.T) {
			v, _ := startWithFileset(t)
			v.NewFileset("other", "b")
			v.undoOn("other")
			before := v.mark("both")
			v.sh("rm a/f; echo x >>b/f; touch b/new")
			leave(v)
			v.sh("echo precious >b/f; echo precious >b/new")
			changed := v.snapshot()
			v.rollback("", "both", "--yes").OK()
			v.compare("inside", v.snapshot().below("a"), before.below("a"))
			v.compare("outside", v.snapshot().below("b"), changed.below("b"))
		})
	}
}

func TestInterruptedPathRollbackStaysInItsPath(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{}, twoTrees+"touch a/{1..1500}")
	before := v.mark("m")
	v.sh("rm -r a; rm b/f")
	v.killDuringRollback(llapi.AtMark("m"), v.Path("a"), func() {})
	v.compare("inside", v.snapshot().below("a"), before.below("a"))
	harness.Equal(t, "outside", v.sh("ls b"), "")
}

func TestAWriteThroughALinkOutsideTheFileset(t *testing.T) {
	t.Parallel()
	v := newVolume(t, harness.Options{})
	v.sh("mkdir in out; echo one >in/f; echo two >in/g; ln in/g out/g")
	v.Start()
	v.NewFileset("in", "in")
	v.undoOn("in")
	v.mark("m")
	v.sh("echo more >>out/g")
	v.rollback("", "m", "--yes").OK()
	harness.Equal(t, "the file with a name inside", v.Read("in/g"), "two\n")

	v.mark("n")
	v.sh("ln in/f out/f; rm in/f; echo more >>out/f")
	v.refuses("", "n", syscall.ESTALE, "outside the filesets")
}

func TestAPathWhoseParentWasReplacedRefuses(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{}, "mkdir a; echo one >a/f")
	v.mark("m")
	v.sh("mv a a.old; mkdir a; echo two >a/f")
	v.refuses("a/f", "m", syscall.ENOTEMPTY, "moved and replaced")
}

func TestAnAppendOnlyFileRefuses(t *testing.T) {
	t.Parallel()
	v := start(t, on(t, harness.Ext4), "echo one >a; echo one >log")
	v.mark("m")
	v.sh("rm a; echo two >>log")
	v.under.Shell(root, "chattr +a log").OK()
	v.refuses("", "m", syscall.EPERM, "append-only")
}

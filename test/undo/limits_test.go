package undo

import (
	"os"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestNoRoomForWhatIsDisplacedRefuses(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{FS: harness.NewFS(t, harness.Ext4, 64*mib)}, "echo old >a")
	v.mark("m")
	v.sh("head -c 32M /dev/urandom >>a")
	v.refuses("", "m", syscall.ENOSPC, "free space")
}

func TestARollbackBeyondMaxSizeCanBeUndone(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{}, "", "--max-size", "2M")
	before := v.mark("before")
	v.sh(fill("a", 6))
	after := v.mark("after")
	v.restores("before", before)
	v.undoOn(format.Global, "--max-size", "2M") // That applies the limit at once.
	v.restores("after", after)
}

func TestAnImpossibleRequestCostsNoUndo(t *testing.T) {
	t.Parallel()
	for kind, ask := range map[string]func(fd int) error{
		harness.Ext4: func(fd int) error { return unix.Fsetxattr(fd, "user.big", make([]byte, 8000), 0) },
		harness.XFS:  func(fd int) error { return unix.Fallocate(fd, 0, 0, 1<<40) },
	} {
		t.Run(kind, func(t *testing.T) {
			v := start(t, on(t, kind), fill("a", 2)+"touch b")
			v.mark("m")
			v.Remove("a")
			harness.WantErrno(t, "the request", ask(int(v.Open("b", os.O_RDWR).Fd())), syscall.ENOSPC)
			v.rollback("a", "m", "--yes").OK()
			harness.Equal(t, "the size", v.Stat("a").Size, 2*mib)
		})
	}
}

func TestARefusedRemovalTakesNoUndo(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{Flags: []string{"--audit-refusals"}}, fill("a", 4))
	harness.WantErrno(t, "unlink", alice.Do(func() error { return unix.Unlink(v.Path("a")) }), syscall.EACCES)
	if held := v.undoInfo().Bytes; held > mib {
		t.Errorf("undo counts %d bytes for a file that is still there", held)
	}
}

func TestWritesAfterDeletionCount(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{}, "touch a")
	v.sh("exec 3>>a; rm a; head -c 4M /dev/zero >&3")
	harness.WaitFor(t, "undo to count them", func() bool { return v.undoInfo().Bytes >= 4*mib })
}

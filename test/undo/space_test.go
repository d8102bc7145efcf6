package undo

import (
	"fmt"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

const mib = 1 << 20

func fill(name string, mebibytes int) string {
	return fmt.Sprintf("dd if=/dev/urandom of=%s bs=1M count=%d conv=notrunc status=none; ", name, mebibytes)
}

// wantGrowth checks how much space a change takes, give or take the file system's own.
func (v *volume) wantGrowth(want int64, change func()) {
	v.t.Helper()
	before := v.used()
	change()
	if got := v.used() - before; got < want-mib || got > want+mib {
		v.t.Errorf("it took %d bytes, want about %d", got, want)
	}
}

func TestDeletingCopiesNothing(t *testing.T) {
	t.Parallel()
	v := start(t, on(t, harness.Ext4), fill("a", 8))
	before := v.mark("m")
	v.wantGrowth(0, func() { v.Remove("a") })
	v.restores("m", before)

	v.Remove("a")
	held := v.used()
	v.Lfs("undo", "off", format.Global).OK()
	harness.WaitFor(t, "the space to be freed", func() bool { return v.used() < held-7*mib })
}

func TestTruncatedDataIsReflinked(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{harness.XFS, harness.Btrfs} {
		t.Run(kind, func(t *testing.T) {
			v := start(t, on(t, kind), fill("a", 8))
			before := v.mark("m")
			// With a copy either way, the file and its undo would end up with 8 MiB each.
			v.wantGrowth(0, func() {
				v.sh("fallocate --punch-hole --length 4M a; truncate -s 0 a")
				v.restores("m", before)
			})
		})
	}
}

func TestRangesAreCopiedOncePerBoundary(t *testing.T) {
	t.Parallel()
	const writes, size = 300, 64 << 10
	v := start(t, on(t, harness.Ext4), fill("a", 1))
	feed := v.NewFeed(format.Global, "--mask", "create")
	before, first := v.mark("m"), v.Status().Epoch
	f := v.Open("a", os.O_WRONLY)
	for range writes {
		_, err := f.WriteAt(make([]byte, size), size)
		harness.Check(t, err)
	}
	v.Touch("end")
	// With no reader waiting, boundaries are a tenth of a second apart or more.
	epochs := uint64(v.Drain(feed)[0].Epoch-first)/100 + 2
	if held := v.undoInfo().Bytes; held < size || held > epochs*(size+blockSize) {
		t.Errorf("%d writes to %d bytes in at most %d epochs left %d bytes of undo", writes, size, epochs, held)
	}
	v.restores("m", before)
}

func TestHolesComeBack(t *testing.T) {
	t.Parallel()
	v := start(t, on(t, harness.Ext4), "truncate -s 100 tail; truncate -s 1M sparse")
	before := v.mark("m")
	v.sh("echo more >>tail; fallocate --length 1M sparse")
	v.restores("m", before)
	harness.Equal(t, "blocks", v.Stat("tail").Blocks+v.Stat("sparse").Blocks, 0)
}

func TestKeep(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{}, fill("a", 4)+"echo text >b", "--keep", "300ms")
	v.mark("old")
	held := v.used()
	v.Remove("a")
	now := v.mark("quiet")
	harness.WaitFor(t, "the undo to expire", func() bool { return !v.reachable("old") && v.used() < held-3*mib })
	v.refuses("", "old", syscall.ERANGE, "--keep")

	v.undoOn(format.Global, "--keep", "1h")
	v.Remove("b")
	v.restores("quiet", now)
	v.Remove("b")
	v.restores(fmt.Sprint(v.undoInfo().Horizon.Epoch), now)
}

func TestMaxSizeDropsTheOldest(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{}, fill("a", 2)+fill("b", 2)+fill("c", 2)+fill("big", 6), "--max-size", "5M")
	trees := map[string]snapshot{}
	for _, name := range []string{"a", "b", "c"} {
		trees[name] = v.mark(name)
		v.Remove(name)
	}
	harness.WaitFor(t, "the limit to hold", func() bool { return v.undoInfo().Bytes <= 5*mib })
	v.refuses("", "a", syscall.ERANGE, "--max-size")
	v.restores("b", trees["b"])

	v.mark("big")
	v.sh(": >big")
	v.refuses("", "big", syscall.ERANGE, "larger than its --max-size")
	harness.Equal(t, "status tells", v.noticed("lost its undo"), true)
}

func TestAShortDiskDropsUndoFirst(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{harness.Ext4, harness.Tmpfs} {
		t.Run(kind, func(t *testing.T) {
			v := start(t, harness.Options{FS: harness.NewFS(t, kind, 48*mib)}, fill("a", 24))
			v.mark("old")
			v.sh("rm a; " + fill("b", 24))
			v.refuses("", "old", syscall.ERANGE, "the disk was")
			harness.Equal(t, "status tells", v.noticed("undo was dropped"), true)
			// Its old data cannot be kept beside it, and the user comes first.
			v.sh(fill("b", 24) + ": >b")
			later := v.mark("later")
			v.Remove("b")
			v.restores("later", later)
		})
	}
}

func TestAWriterWaitsForSpaceThatIsBeingFreed(t *testing.T) {
	t.Parallel()
	// The small files make the large one's removal late, in whichever order they go.
	const many = "mkdir %[1]s; seq -f %[1]s/%%g 3000 | xargs touch; "
	v := start(t, harness.Options{FS: harness.NewFS(t, harness.Tmpfs, 96*mib)}, fmt.Sprintf(many, "d")+fill("a", 64)+fmt.Sprintf(many, "e"))
	v.sh("rm -r d a e")
	f, err := os.Create(v.Path("b"))
	harness.Check(t, err)
	defer f.Close()

	shorten := v.Command("lfs", "undo", "on", format.Global, "--keep", "1ms")
	harness.Check(t, shorten.Start())
	for deadline := time.Now().Add(time.Minute); v.undoInfo().Bytes >= 64*mib; { // A pause would miss the moment.
		if time.Now().After(deadline) {
			t.Fatal("the undo did not expire")
		}
	}
	harness.Check(t, syscall.Fallocate(int(f.Fd()), 0, 0, 40*mib))
	harness.Check(t, shorten.Wait())
}

func TestNoRoomToPutDataBackRefuses(t *testing.T) {
	t.Parallel()
	v := start(t, harness.Options{FS: harness.NewFS(t, harness.Tmpfs, 48*mib)}, fill("a", 17))
	v.mark("m")
	v.sh(fill("a", 17))
	v.refuses("", "m", syscall.ENOSPC, "free space")
}

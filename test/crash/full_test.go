package crash

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

const (
	diskIsFull   = "the log's disk is full"
	heldInMemory = "held in memory"
)

// smallDisks has about the least size that each file system accepts.
var smallDisks = map[string]int64{
	harness.Ext3: 32 << 20, harness.Ext4: 32 << 20, harness.XFS: 320 << 20, harness.Btrfs: 128 << 20, harness.Tmpfs: 32 << 20,
}

// smallReserve gives a volume a reserve of 2 MiB, which a few hundred bulky entries use up.
var smallReserve = []string{"--max-log", "4M"}

func newSmallDisk(t *testing.T, kind string) *harness.FS {
	t.Helper()
	return harness.NewFS(t, kind, smallDisks[kind])
}

// retryWrites fills a disk through a file, and then goes on writing to it, so that it takes
// whatever is freed. That ends when the returned function is called.
func retryWrites(t *testing.T, path string) (stop func()) {
	t.Helper()
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	harness.Check(t, err)
	// Allocating is quicker than writing, where the file system can.
	for size, step := int64(0), int64(64<<20); step >= 1<<20; {
		if unix.Fallocate(int(f.Fd()), 0, size, step) == nil {
			size += step
		} else {
			step /= 2
		}
	}
	for _, length := range []int{1 << 20, 4096} {
		for err = nil; err == nil; {
			_, err = f.Write(make([]byte, length))
		}
		harness.WantErrno(t, "filling the disk", err, unix.ENOSPC)
	}
	var stopped atomic.Bool
	ended := harness.Go(func() error {
		defer f.Close()
		for block := make([]byte, 4096); !stopped.Load(); {
			if _, err := f.Write(block); err != nil && !errors.Is(err, unix.ENOSPC) {
				return err
			}
		}
		return nil
	})
	stop = sync.OnceFunc(func() {
		stopped.Store(true)
		harness.Check(t, harness.Receive(t, "the writer to end", ended))
	})
	t.Cleanup(stop)
	return stop
}

// readUntilRefused uses up the share of the reserve that ordinary operations have, and
// returns how many times the file was opened.
func readUntilRefused(t *testing.T, path string) (opens int) {
	t.Helper()
	for refusals := 0; refusals < 3; {
		f, err := os.Open(path)
		if err != nil {
			harness.WantErrno(t, "opening", err, unix.ENOSPC)
			refusals++
			continue
		}
		f.Close()
		opens++
		if opens > 5000 {
			t.Fatal("the disk never fills")
		}
	}
	return opens
}

func awaitRecovery(t *testing.T, v *harness.Volume) {
	t.Helper()
	harness.WaitFor(t, "the problems to pass", func() bool { return len(v.Status().Problems) == 0 })
	v.Write("after", "text")
}

// count returns how many entries of a type are about names that begin with prefix.
func count(v *harness.Volume, entries []format.Entry, typ format.Type, prefix string) (n int) {
	for _, e := range harness.OfType(entries, typ) {
		if strings.HasPrefix(v.Rel(e.Path), prefix) {
			n++
		}
	}
	return n
}

func gapReasons(entries []format.Entry) (reasons []string) {
	for _, e := range entries {
		if e.Event == format.EventGap {
			reasons = append(reasons, e.Reason)
		}
	}
	return reasons
}

func TestRetryingWriterCannotTakeTheReserve(t *testing.T) {
	for kind := range smallDisks {
		t.Run(kind, func(t *testing.T) {
			v := harness.Start(t, harness.Options{FS: newSmallDisk(t, kind), Flags: smallReserve})
			dir := bulkyDir(v, "top")
			doomed := harness.Numbered(dir+"doomed", 30)
			v.Touch(append(doomed, dir+"read", "last")...)
			feed := v.NewFeed(format.Global, "--abort-size", "0")
			harness.Equal(t, "problems while there is room", len(v.Status().Problems), 0)

			stop := retryWrites(t, v.Path("filler"))
			opens := readUntilRefused(t, v.Path(dir+"read"))
			v.Remove(doomed...)
			harness.Equal(t, "status tells of it", hasProblem(v, diskIsFull), true)
			stop()

			v.Crash()
			v.Crash()
			v.Restart()
			v.Remove("last", "filler")
			awaitRecovery(t, v)
			entries := v.Drain(feed)
			harness.WantSeqs(t, entries, 1, format.Seq(len(entries)))
			harness.Equal(t, "opens", count(v, entries, format.TypeOpen, dir+"read"), opens)
			harness.Equal(t, "deletions", count(v, entries, format.TypeUnlink, ""), len(doomed)+2)
			harness.WantLines(t, "gaps", gapReasons(entries), []string{"the server was stopped"})
		})
	}
}

func TestDiskWithNoInodesLeft(t *testing.T) {
	disk := newSmallDisk(t, harness.Ext4)
	v := harness.Start(t, harness.Options{FS: disk, Flags: []string{"--max-log", "2M"}})
	dir := bulkyDir(v, "top")
	doomed := harness.Numbered(dir+"doomed", 30)
	v.Touch(doomed...)
	feed := v.NewFeed(format.Global, "--mask", "delete")
	crowd := harness.NewTree(t, filepath.Join(disk.Dir, "crowd"))
	made := 0
	takeInodes := func() {
		for ; unix.Mknod(crowd.Path(fmt.Sprint(made)), unix.S_IFREG, 0) == nil; made++ {
			continue
		}
	}
	for _, name := range doomed { // Their records end several logs.
		takeInodes()
		v.Remove(name)
	}
	v.Stop()
	takeInodes()
	v.Start()
	harness.Equal(t, "status tells of it", hasProblem(v, diskIsFull), true)
	v.Crash()
	harness.Check(t, os.RemoveAll(crowd.Dir))
	awaitRecovery(t, v)
	entries := v.Drain(feed)
	harness.Equal(t, "deletions", count(v, entries, format.TypeUnlink, dir), len(doomed))
	harness.WantLines(t, "gaps", gapReasons(entries), []string{"the server was stopped"})
}

// fullStateDisk returns a volume whose state is on a disk that stays full until makeRoom
// is called. The records of deleting the doomed files are more than the reserve takes.
func fullStateDisk(t *testing.T, mode harness.Mode) (v *harness.Volume, feed string, doomed []string, makeRoom func()) {
	t.Helper()
	disk := newSmallDisk(t, harness.Tmpfs)
	v = harness.Start(t, harness.Options{Mode: mode, State: filepath.Join(disk.Dir, "state"), Flags: smallReserve})
	doomed = harness.Numbered(bulkyDir(v, "top")+"doomed", map[harness.Mode]int{harness.Mount: 400, harness.Watch: 600}[mode])
	v.Touch(doomed...)
	feed = v.NewFeed(format.Global, "--mask", "replicate", "--abort-size", "0")
	filler := filepath.Join(disk.Dir, "filler")
	stop := retryWrites(t, filler)
	return v, feed, doomed, func() {
		stop()
		harness.Check(t, os.Remove(filler))
		awaitRecovery(t, v)
	}
}

func TestDeletingGoesOnBeyondTheReserve(t *testing.T) {
	v, feed, doomed, makeRoom := fullStateDisk(t, harness.Mount)
	v.Remove(doomed...)
	harness.Equal(t, "status tells of it", hasProblem(v, heldInMemory), true)
	harness.WantErrno(t, "mkdir", unix.Mkdir(v.Path("new"), 0o755), unix.ENOSPC)
	makeRoom()
	entries := v.Drain(feed)
	harness.Equal(t, "deletions", count(v, entries, format.TypeUnlink, "top"), len(doomed))
	harness.WantLines(t, "gaps", gapReasons(entries), nil)
}

func TestEntriesLostFromMemoryGetAGap(t *testing.T) {
	ways := map[string]func(*harness.Volume){"kill": (*harness.Volume).Crash, "stop": (*harness.Volume).Restart}
	for name, restart := range ways {
		t.Run(name, func(t *testing.T) {
			v, feed, doomed, makeRoom := fullStateDisk(t, harness.Mount)
			v.Remove(doomed...)
			restart(v)
			makeRoom()
			entries := v.Drain(feed)
			harness.WantSeqs(t, entries, 1, format.Seq(len(entries)))
			harness.WantLines(t, "gaps", gapReasons(entries), []string{"the server ended while the log's disk was full"})
			wantRescanned(t, v, entries, filepath.Dir(doomed[0]))
		})
	}
}

func wantRescanned(t *testing.T, v *harness.Volume, entries []format.Entry, name string) {
	t.Helper()
	reportsName := func(e format.Entry) bool { return e.Flags&format.FlagRescan != 0 && e.Path == v.Path(name) }
	if !slices.ContainsFunc(entries, reportsName) {
		t.Error("the rescan lacks the directory that was changed")
	}
}

func TestDestroyingAFeedMakesRoomForHeldEntries(t *testing.T) {
	disk := newSmallDisk(t, harness.Tmpfs)
	v := harness.Start(t, harness.Options{State: filepath.Join(disk.Dir, "state"), Flags: []string{"--max-log", "16M"}})
	doomed := harness.Numbered(bulkyDir(v, "top")+"doomed", 1300)
	// The deletions overflow the reserve, which is half of --max-log. The creations that the feed
	// gets must stay below the other half, or it could be aborted first.
	v.Touch(doomed[:500]...)
	stalled := v.NewFeed(format.Global, "--mask", "create,delete", "--abort-size", "0")
	v.Touch(doomed[500:]...)
	retryWrites(t, filepath.Join(disk.Dir, "filler"))()
	v.Remove(doomed...)
	harness.Equal(t, "entries are held", hasProblem(v, heldInMemory), true)
	v.Lfs("feed", "destroy", stalled).OK()
	awaitRecovery(t, v)
}

func TestLiveFeedKeepsUpOnAFullDisk(t *testing.T) {
	v, feed, doomed, _ := fullStateDisk(t, harness.Mount)
	reader := harness.Spawn(t, v.Command("feedcat", feed, "--json"))
	harness.WaitFor(t, "the reader to attach", func() bool { return v.FeedInfo(feed).HasReader })
	for some := range slices.Chunk(doomed, 100) {
		v.Remove(some...)
		reader.WaitForOutput(some[len(some)-1] + `"`)
	}
	harness.Equal(t, "deletions", strings.Count(reader.Stdout(), `"type":"unlink"`), len(doomed))
}

func TestWatchRecoversFromAFullDisk(t *testing.T) {
	v, feed, doomed, makeRoom := fullStateDisk(t, harness.Watch)
	v.Remove(doomed...)
	harness.WaitFor(t, "the gap", func() bool { return hasNotice(v, "the log's disk was full") })
	harness.Equal(t, "status tells of it", hasProblem(v, diskIsFull), true)
	v.Crash()
	makeRoom()
	entries := v.Drain(feed)
	harness.WantSeqs(t, entries, 1, format.Seq(len(entries)))
	wantRescanned(t, v, entries, filepath.Dir(doomed[0]))
	v.Touch("new")
	harness.Equal(t, "later creations", count(v, v.Drain(feed), format.TypeCreate, "new"), 1)
}

func TestDeletingWithUndoOnAFullDisk(t *testing.T) {
	v := harness.Start(t, harness.Options{FS: newSmallDisk(t, harness.Ext4), Flags: smallReserve})
	dir := bulkyDir(v, "top")
	doomed := harness.Numbered(dir+"doomed", 10)
	v.Touch(append(doomed, dir+"read")...)
	feed := v.NewFeed(format.Global, "--abort-size", "0")
	v.Lfs("undo", "on", format.Global).OK()
	stop := retryWrites(t, v.Path("filler"))
	readUntilRefused(t, v.Path(dir+"read"))
	v.Remove(doomed...)
	stop()
	v.Crash()
	v.Restart()
	v.Remove("filler")
	awaitRecovery(t, v)
	harness.Equal(t, "deletions", count(v, v.Drain(feed), format.TypeUnlink, ""), len(doomed)+1)
}

// A snapshot shares every block that the log owns, so each write needs a new one.
func TestFullBtrfsUnderASnapshot(t *testing.T) {
	harness.NeedTools(t, "btrfs")
	disk := newSmallDisk(t, harness.Btrfs)
	v := harness.Start(t, harness.Options{FS: disk, Flags: smallReserve})
	dir := bulkyDir(v, "top")
	doomed := harness.Numbered(dir+"doomed", 10)
	v.Touch(append(doomed, dir+"read")...)
	feed := v.NewFeed(format.Global, "--abort-size", "0")
	v.Lfs("undo", "on", format.Global).OK()
	harness.Run(t, v.Command("btrfs", "subvolume", "snapshot", disk.Dir, filepath.Join(disk.Dir, "snapshot"))).OK()
	stop := retryWrites(t, v.Path("filler"))
	readUntilRefused(t, v.Path(dir+"read"))
	v.Remove(doomed...)
	stop()
	v.Remove("filler")
	awaitRecovery(t, v)
	entries := v.Drain(feed)
	harness.Equal(t, "deletions", count(v, entries, format.TypeUnlink, ""), len(doomed)+1)
	harness.WantLines(t, "gaps", gapReasons(entries), nil)
}

// The dead mount hides the tree, so nothing could be deleted if the start needed room.
func TestStartWithUndoOnAFullBtrfsUnderASnapshot(t *testing.T) {
	harness.NeedTools(t, "btrfs")
	disk := newSmallDisk(t, harness.Btrfs)
	v := harness.Start(t, harness.Options{FS: disk, Flags: smallReserve})
	v.Touch("early", "doomed", "last")
	feed := v.NewFeed(format.Global, "--abort-size", "0")
	v.Lfs("undo", "on", format.Global).OK()
	v.Remove("early")
	harness.Run(t, v.Command("btrfs", "subvolume", "snapshot", disk.Dir, filepath.Join(disk.Dir, "snapshot"))).OK()
	filler := filepath.Join(disk.Dir, "filler")
	stop := retryWrites(t, filler)
	v.Remove("doomed")
	v.Crash()
	v.Restart()
	v.Remove("last")
	stop()
	harness.Check(t, os.Remove(filler))
	awaitRecovery(t, v)
	harness.Equal(t, "deletions after the start", count(v, v.Drain(feed), format.TypeUnlink, "last"), 1)
}

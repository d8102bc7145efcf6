package crash

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

var journalled = []string{harness.Ext4, harness.XFS}

// growth is a load that uses no name twice, so each entry can be held against the
// tree by itself. Each worker makes files and renames some, in a directory of its own.
type growth struct {
	running  sync.WaitGroup
	mu       sync.Mutex
	returned []string // the names made by calls that succeeded
}

func startGrowth(v *harness.Volume, round int) *growth {
	g := &growth{}
	for worker := range workers {
		g.running.Go(func() {
			dir := fmt.Sprint("r", round, "w", worker)
			for i, err := 0, g.note(dir, unix.Mkdir(v.Path(dir), 0o755)); err == nil; i++ {
				name := fmt.Sprint(dir, "/f", i)
				if err = g.note(name, harness.Append(v.Path(name), "text")); err == nil && i%3 == 0 {
					err = g.note(name+movedSuffix, unix.Rename(v.Path(name), v.Path(name+movedSuffix)))
				}
			}
		})
	}
	return g
}

const movedSuffix = ".moved"

func (g *growth) note(name string, err error) error {
	if err == nil {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.returned = append(g.returned, name)
	}
	return err
}

func namesGiven(v *harness.Volume, entries []format.Entry) (names []string) {
	for _, e := range entries {
		if e.Type == format.TypeCreate || e.Type == format.TypeRename {
			names = append(names, v.Rel(e.Path))
		}
	}
	return names
}

func wantOnDisk(t *testing.T, tree map[string]string, why string, names []string) {
	t.Helper()
	for _, name := range names {
		if tree[name] == "" && tree[name+movedSuffix] == "" {
			t.Fatalf("%s is not on the disk, though %s", name, why)
		}
	}
}

// TestPowerFailures cuts the power 24 times. With the state on another disk, syncing
// the log does not happen to sync the tree, nor the other way round.
func TestPowerFailures(t *testing.T) {
	for _, kind := range journalled {
		for _, sync := range []bool{false, true} {
			for _, apart := range []bool{false, true} {
				t.Run(fmt.Sprintf("%s/sync=%t/apart=%t", kind, sync, apart), func(t *testing.T) { powerFailures(t, kind, sync, apart) })
			}
		}
	}
}

func powerFailures(t *testing.T, kind string, sync, apart bool) {
	disks := []*harness.FS{harness.NewFS(t, kind, 320<<20)}
	opts := harness.Options{FS: disks[0]}
	if apart {
		disks = append(disks, harness.NewFS(t, kind, 320<<20))
		opts.State = filepath.Join(disks[1].Dir, "state")
	}
	if sync {
		opts.Flags = []string{"--sync"}
	}
	v := newDurable(t, opts)
	v.Start()
	w := &witness{t: t, v: v, feed: v.NewFeed(format.Global, "--mask", "replicate,open")}
	random := rand.New(rand.NewPCG(20, 0))
	for round := range 3 {
		before := len(w.seen)
		reading := w.follow()
		load := startGrowth(v, round)
		enough := uint64(before + 20 + random.IntN(150))
		harness.WaitFor(t, "entries to be seen", func() bool { return reading.last.Load() >= enough })
		harness.CutPower(t, v, disks...)
		load.running.Wait()
		harness.Check(t, harness.Receive(t, "the reader to end", reading.done))
		harness.Reboot(t, v, disks...)
		tree := kindsByName(v.Names())
		wantOnDisk(t, tree, "its entry was seen", namesGiven(v, w.seen))

		v.Start()
		w.catchUp()
		wantOnDisk(t, tree, "the feed has its entry", namesGiven(v, w.seen))
		if sync {
			wantOnDisk(t, tree, "its call returned", load.returned)
			v.WantReplay(w.seen) // It refuses a gap.
		} else {
			wantGapCoversTheRest(t, v, tree, w.seen, before)
		}
	}
}

// wantGapCoversTheRest wants each name on the disk to have an entry, or to be in the rescan.
func wantGapCoversTheRest(t *testing.T, v *harness.Volume, tree map[string]string, entries []format.Entry, from int) {
	t.Helper()
	latest := entries[from:]
	if indexOfEvent(latest, format.EventGap) < 0 || indexOfEvent(latest, format.EventGapEnd) != len(latest)-1 {
		t.Fatalf("want a gap and its end among %q", v.Briefs(latest))
	}
	known := namesGiven(v, entries)
	for _, e := range flagged(entries, format.FlagRescan) {
		known = append(known, v.Rel(e.Path))
	}
	for name := range tree {
		if !slices.Contains(known, name) {
			t.Fatalf("%s is on the disk, and the feed says nothing of it", name)
		}
	}
	harness.Equal(t, "status tells of it", hasNotice(v, "the power or the disk failed"), true)
}

func TestFsyncMakesEntriesDurable(t *testing.T) {
	for _, kind := range journalled {
		t.Run(kind, func(t *testing.T) {
			disk := harness.NewFS(t, kind, 320<<20)
			v := newDurable(t, harness.Options{FS: disk})
			v.Start()
			feed := v.NewFeed(format.Global, "--mask", "create,write")
			v.Mkdir("dir")
			f := v.Open("dir/file", os.O_WRONLY|os.O_CREATE)
			_, err := f.WriteString("precious")
			harness.Check(t, err)
			harness.Check(t, f.Sync())
			harness.CutPower(t, v, disk)
			f.Close()
			harness.Reboot(t, v, disk)
			v.Start()

			entries := v.Drain(feed)
			harness.WantLines(t, "before the gap", v.Briefs(entries[:min(2, len(entries))]), []string{"create dir", "create dir/file"})
			if e := entries[2]; e.Type != format.TypeWrite || e.Flags&format.FlagRescan != 0 || e.Stat.Size != 8 {
				t.Errorf("want the write of 8 bytes next, in %q", v.Briefs(entries))
			}
			harness.Equal(t, "contents", v.Read("dir/file"), "precious")
		})
	}
}

func TestSyncGivesAGapForChangesBeforeTheRestart(t *testing.T) {
	disk := harness.NewFS(t, harness.Ext4, 64<<20)
	v := newDurable(t, harness.Options{FS: disk, Flags: []string{"--sync"}})
	v.Start()
	feed := v.NewFeed(format.Global, "--mask", "create")
	harness.CutPower(t, v, disk)
	cut := format.Now()
	harness.Reboot(t, v, disk)
	v.Touch("unseen")
	harness.WaitFor(t, "the files' clock to pass the failure", func() bool {
		v.Chmod("unseen", 0o600)
		st := v.Stat("unseen")
		return format.Time(st.Ctim.Nano()) > cut
	})
	v.Start()
	v.Expect(feed, "gap", "write . rescan", "write unseen rescan", "gap_end")
}

func TestFailedLogDiskRefusesOperations(t *testing.T) {
	disk := harness.NewFS(t, harness.Ext4, 64<<20)
	v := harness.Start(t, harness.Options{State: filepath.Join(disk.Dir, "state")})
	feed := v.NewFeed(format.Global, "--mask", "create")
	v.Touch("before")
	seen := v.Peek(feed)
	harness.FailDisk(t, disk)
	for _, name := range []string{"first", "second"} {
		harness.WantErrno(t, "mkdir "+name, unix.Mkdir(v.Path(name), 0o755), unix.EIO)
	}
	harness.Equal(t, "status tells of it", hasProblem(v, "refused until the server is restarted"), true)
	v.Kill()
	harness.Reboot(t, v, disk)
	v.Start()
	harness.WantLines(t, "the tree", v.Names(), []string{"before file"})
	entries := v.Expect(feed, "create before", "gap", "write . rescan", "write before rescan", "gap_end")
	harness.Equal(t, "the entry that was seen", entries[0], seen[0])
}

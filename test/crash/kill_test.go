package crash

import (
	"math/rand/v2"
	"os"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestHundredKillsUnderLoad(t *testing.T) {
	// A small limit makes for small logs, so kills also meet rolling and reclaiming.
	v := harness.Start(t, harness.Options{Flags: []string{"--max-log", "4M"}})
	w := &witness{t: t, v: v, feed: v.NewFeed(format.Global, "--mask", "replicate,open")}
	random := rand.New(rand.NewPCG(100, 0))
	for round := range uint64(100) {
		reading := w.follow()
		load := startLoad(t, v, round)
		load.waitFor(t, 5+random.IntN(40))
		v.Kill()
		load.stop()
		harness.Check(t, harness.Receive(t, "the reader to end", reading.done))
		v.Start()
		if round%10 == 9 { // In between, the next reader meets what recovery wrote.
			w.catchUp()
			v.WantReplay(w.seen)
			wantWritesReported(t, v, w.seen)
		}
	}
	recovered := flagged(w.seen, format.FlagRecovered)
	t.Logf("%d entries, %d of them recovered, %d of those uncertain",
		len(w.seen), len(recovered), len(flagged(recovered, format.FlagUncertain)))
	if len(recovered) == 0 {
		t.Error("no kill came in the middle of an operation")
	}
}

// wantWritesReported wants a write entry for the size that each file has now.
func wantWritesReported(t *testing.T, v *harness.Volume, entries []format.Entry) {
	t.Helper()
	reported := map[uint64]uint64{}
	for _, e := range entries {
		if e.Type == format.TypeWrite || e.Type == format.TypeCreate {
			reported[e.FID.Seq] = e.Stat.Size
		}
	}
	for name, kind := range kindsByName(v.Names()) {
		if st := v.Stat(name); kind == "file" && uint64(st.Size) != reported[st.Ino] {
			t.Errorf("%s has %d bytes, and its last entry says %d", name, st.Size, reported[st.Ino])
		}
	}
}

func TestOpenFilesGetTheirWriteAndCloseAfterAKill(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	v.Mkdir("dir")
	v.Touch("dir/written", "idle", "deleted", "read")
	feed := v.NewFeed(format.Global, "--mask", "write,open")
	written := v.Open("dir/written", os.O_WRONLY)
	v.Open("idle", os.O_WRONLY)
	v.Open("deleted", os.O_WRONLY)
	v.Open("read", os.O_RDONLY)
	v.Rename("dir", "moved")
	v.Remove("deleted")
	v.Drain(feed)
	_, err := written.WriteString("12345")
	harness.Check(t, err)
	v.Crash()

	entries := flagged(v.Drain(feed), format.FlagRecovered)
	harness.WantLines(t, "recovered entries", v.Briefs(entries), []string{
		"write idle uncertain recovered", "close idle finished recovered",
		"write deleted uncertain recovered unlinked", "close deleted finished recovered unlinked",
		"write moved/written recovered", "close moved/written finished recovered",
	})
	harness.Equal(t, "size at the close", entries[5].Stat.Size, 5)
	v.Crash()
	v.Expect(feed)
}

func TestTreeLeftOpenAfterAKillIsAGap(t *testing.T) {
	v := harness.Start(t, harness.Options{})
	feed := v.NewFeed(format.Global, "--mask", "create")
	v.Kill()
	v.Lfs("umount", v.Dir).OK()
	v.Touch("unseen")
	v.Start()
	v.Expect(feed, "gap", "write . rescan", "write unseen rescan", "gap_end")
}

package feeds

import (
	"slices"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
	"github.com/llfeed/llfeed/test/harness"
)

func TestMain(m *testing.M) {
	harness.Main(m, harness.Roles{"read-and-exit": readAndExit, "read-and-hang": readAndHang})
}

func start(t *testing.T, mode harness.Mode) *harness.Volume {
	t.Helper()
	return harness.Start(t, harness.Options{Mode: mode})
}

// startWithFeed starts a volume with one feed on all of it.
func startWithFeed(t *testing.T, mode harness.Mode, mask string) (v *harness.Volume, feed string) {
	t.Helper()
	v = start(t, mode)
	return v, v.NewFeed(format.Global, "--mask", mask)
}

// fill puts n entries of one size in a feed of creations, ready to be read.
func fill(t *testing.T, v *harness.Volume, feed string, n int) (entrySize int) {
	t.Helper()
	v.Touch(harness.Numbered("f", n)...)
	entries := v.Peek(feed)
	harness.WantSeqs(t, entries, 1, format.Seq(n))
	return len(entries[0].Append(nil))
}

// next waits for n more entries.
func next(t *testing.T, r *llapi.Reader, n int) (entries []format.Entry) {
	t.Helper()
	for len(entries) < n {
		batch, err := r.Next(harness.Context(t))
		harness.Check(t, err)
		entries = append(entries, harness.Decode(t, batch)...)
	}
	return entries
}

// rescanned checks that the entries are one gap with its rescan, and returns the names reported.
func rescanned(t *testing.T, v *harness.Volume, entries []format.Entry) (names []string) {
	t.Helper()
	if len(entries) < 2 || entries[0].Event != format.EventGap || entries[len(entries)-1].Event != format.EventGapEnd {
		t.Fatalf("want a gap, a rescan and a gap_end, got %q", v.Briefs(entries))
	}
	for _, e := range entries[1 : len(entries)-1] {
		if e.Type != format.TypeWrite || e.Flags&format.FlagRescan == 0 {
			t.Fatalf("%q is no rescan entry", v.Brief(e))
		}
		names = append(names, v.Rel(e.Path))
	}
	return harness.Sorted(names)
}

func wantAmong(t *testing.T, got []string, want ...string) {
	t.Helper()
	for _, line := range want {
		if !slices.Contains(got, line) {
			t.Errorf("%q is missing from %q", line, got)
		}
	}
}

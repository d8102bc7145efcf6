package tree

import (
	"os"
	"slices"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
)

func TestLinksDoesNotWaitForACommit(t *testing.T) {
	dir, err := os.Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer dir.Close()
	var h Hints
	h.Open(int(dir.Fd()), false)
	defer h.close()
	fid := format.FID{Seq: 7}
	want := func(want ...string) {
		t.Helper()
		var got []string
		for _, link := range h.Links(fid) {
			got = append(got, link.Name)
		}
		slices.Sort(got)
		if !slices.Equal(got, want) {
			t.Errorf("the names are %q, want %q", got, want)
		}
	}
	isStoring := func() bool {
		h.mu.Lock()
		defer h.mu.Unlock()
		return h.storing != nil
	}
	h.Add(fid, Link{Name: "stored"})
	h.Add(fid, Link{Name: "removed"})
	h.Flush()

	obstacle, err := h.db.Load().Begin(true) // The next Flush waits for this transaction.
	if err != nil {
		t.Fatal(err)
	}
	h.Add(fid, Link{Name: "on its way"})
	h.Remove(fid, Link{Name: "removed"})
	go h.Flush()
	for !isStoring() {
		time.Sleep(time.Millisecond)
	}
	h.Add(fid, Link{Name: "pending"})
	want("on its way", "pending", "stored")

	if err := obstacle.Rollback(); err != nil {
		t.Fatal(err)
	}
	h.Flush()
	want("on its way", "pending", "stored")
}

package watch

import (
	"errors"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

func TestFullInboxLosesEverything(t *testing.T) {
	in := &inbox{self: 1}
	add := func() {
		in.add(&decoded{event: event{mask: unix.FAN_MODIFY, fid: format.FID{Seq: 7}, pid: 2}, pidfd: -1})
	}
	for range maxQueued {
		add()
	}
	if len(in.events) != maxQueued || in.lost != nil {
		t.Fatalf("at the limit it holds %d events, and has lost some: %v", len(in.events), in.lost)
	}
	add()
	add()
	if len(in.events) != 0 || !errors.Is(in.lost, errOverflow) {
		t.Errorf("beyond the limit it holds %d events, with the loss %v", len(in.events), in.lost)
	}
}

func TestDirectoryCacheIsBoundedAndKeepsWhatIsUsed(t *testing.T) {
	c, busy := newDirs(), format.FID{Seq: 1, OID: 1}
	c.put(busy, dir{link: tree.Link{Name: "busy"}})
	long := spot{Place: tree.Place{Path: strings.Repeat("x", 4096)}}
	for i := range uint64(5 * maxDirs) {
		c.put(format.FID{Seq: i}, dir{})
		c.remember(format.FID{Seq: i}, long)
		if d, _ := c.get(busy); d.link.Name != "busy" {
			t.Fatalf("a directory in use was dropped after %d others", i)
		}
		c.trim()
		if len(c.recent)+len(c.older) > 2*maxDirs+1 || len(c.spots)*len(long.Path) > maxSpotBytes {
			t.Fatalf("it holds %d and %d directories, and %d paths", len(c.recent), len(c.older), len(c.spots))
		}
	}
}

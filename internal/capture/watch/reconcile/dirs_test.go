package reconcile

import (
	"strings"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

func TestDirectoryCacheIsBoundedAndKeepsWhatIsUsed(t *testing.T) {
	c := newDirCache()
	busy := format.FID{Seq: 1, OID: 1}
	c.put(busy, dir{link: tree.Link{Name: "busy"}})
	long := location{Place: tree.Place{Path: strings.Repeat("x", 4096)}}
	for i := range uint64(5 * maxDirs) {
		c.put(format.FID{Seq: i}, dir{})
		c.putLocation(format.FID{Seq: i}, long)
		if d, _ := c.get(busy); d.link.Name != "busy" {
			t.Fatalf("a directory in use was dropped after %d others", i)
		}
		c.trim()
		if len(c.recent)+len(c.older) > 2*maxDirs+1 || len(c.locations)*len(long.Path) > maxLocationBytes {
			t.Fatalf("it holds %d and %d directories, and %d paths", len(c.recent), len(c.older), len(c.locations))
		}
	}
}

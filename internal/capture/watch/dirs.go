package watch

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	maxDirs      = 32 << 10 // in each of two generations
	maxSpotBytes = 8 << 20
)

// zone says which part of the file system a place is in.
type zone uint8

const (
	inside  zone = iota
	outside      // not in the tree
	hidden       // the server's own
	beyond       // outside, and not even under the mount that holds the tree
	lost         // in a directory that is gone, and whose name was never seen
)

// spot is a place anywhere on the file system.
type spot struct {
	tree.Place
	zone zone
}

// dir is a directory's name or, if it has none, the zone that it begins.
type dir struct {
	link    tree.Link
	zone    zone
	removed bool // files in it may still be open, and need their paths
	// presumed says that it is gone, and was judged by its possible names to be outside.
	presumed bool
}

// dirs remembers directories as they were at the event that is being recorded.
type dirs struct {
	recent, older map[format.FID]dir
	spots         map[format.FID]spot // derived from those
	spotBytes     int
}

func newDirs() dirs { return dirs{recent: map[format.FID]dir{}, spots: map[format.FID]spot{}} }

func (c *dirs) get(fid format.FID) (dir, bool) {
	d, known := c.recent[fid]
	if !known {
		if d, known = c.older[fid]; known {
			c.recent[fid] = d
		}
	}
	return d, known
}

func (c *dirs) put(fid format.FID, d dir) { c.recent[fid] = d }

func (c *dirs) isRemoved(fid format.FID) bool {
	d, _ := c.get(fid)
	return d.removed
}

func (c *dirs) isPresumed(fid format.FID) bool {
	d, _ := c.get(fid)
	return d.presumed
}

func (c *dirs) remember(fid format.FID, at spot) {
	const overhead = 96
	if c.spotBytes += overhead + len(at.Path) + len(at.Above)*format.FIDSize; c.spotBytes > maxSpotBytes {
		c.moved()
	}
	c.spots[fid] = at
}

// moved follows the move of a directory, which may be above any other.
func (c *dirs) moved() {
	if len(c.spots) > 0 {
		c.spots, c.spotBytes = map[format.FID]spot{}, 0
	}
}

// forgetBeyond follows the arrival of a directory from where nothing can be seen.
func (c *dirs) forgetBeyond() {
	c.forget(func(d dir) bool { return d.zone == beyond })
}

// forgetAt follows the news that the directory under a name may have left it.
func (c *dirs) forgetAt(link tree.Link) {
	c.forget(func(d dir) bool { return d.link == link })
}

func (c *dirs) forget(stale func(dir) bool) {
	for _, generation := range []map[format.FID]dir{c.recent, c.older} {
		for fid, d := range generation {
			if stale(d) {
				delete(generation, fid)
			}
		}
	}
	c.moved()
}

// trim may be called only between rounds: within one, a look cannot restore what an
// earlier event has said.
func (c *dirs) trim() {
	if len(c.recent) > maxDirs {
		c.recent, c.older = map[format.FID]dir{}, c.recent
		c.moved()
	}
}

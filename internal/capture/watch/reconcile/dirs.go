package reconcile

import (
	"maps"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	maxDirs          = 32 << 10 // in each of two generations
	maxLocationBytes = 8 << 20
)

// zone says which part of the file system a place is in.
type zone uint8

const (
	zoneInside      zone = iota
	zoneOutside          // not in the tree
	zoneHidden           // not in the tree, and with no path that may be shown, as in the server's state
	zoneUnreachable      // not even under the mount that holds the tree
	zoneUnknown          // in a directory that is gone, and whose name was never seen
)

// location is a place anywhere on the file system.
type location struct {
	tree.Place
	zone zone
}

func (at location) isInside() bool { return at.zone == zoneInside }

func (at location) mayBeInside() bool { return at.zone == zoneInside || at.zone == zoneUnknown }

// visible returns what an entry may say of the place.
func (at location) visible() tree.Place {
	switch at.zone {
	case zoneInside:
		return at.Place
	case zoneOutside:
		return tree.Place{Path: at.Path}
	}
	return tree.Place{}
}

// dir is a directory's name or, if it has none, the zone that it begins.
type dir struct {
	link    tree.Link
	zone    zone
	removed bool // files in it may still be open, and need their paths
	// presumedOutside says that it is gone, and was judged by its possible names to be outside.
	presumedOutside bool
}

var dirPresumedOutside = dir{zone: zoneHidden, presumedOutside: true}

// dirCache remembers directories as they were at the event that is being recorded.
type dirCache struct {
	recent, older map[format.FID]dir
	locations     map[format.FID]location // derived from those
	locationBytes int
}

func newDirCache() dirCache {
	return dirCache{recent: map[format.FID]dir{}, locations: map[format.FID]location{}}
}

// generations returns the older directories, and then the recent ones.
func (c *dirCache) generations() [2]map[format.FID]dir {
	return [2]map[format.FID]dir{c.older, c.recent}
}

func (c *dirCache) get(fid format.FID) (dir, bool) {
	if d, known := c.recent[fid]; known {
		return d, true
	}
	d, known := c.older[fid]
	if known {
		c.recent[fid] = d
	}
	return d, known
}

func (c *dirCache) put(fid format.FID, d dir) { c.recent[fid] = d }

func (c *dirCache) isRemoved(fid format.FID) bool {
	d, _ := c.get(fid)
	return d.removed
}

// isAt reports whether a directory is known to have a name.
func (c *dirCache) isAt(fid format.FID, link tree.Link) bool {
	d, _ := c.get(fid)
	return d.link == link && !d.removed
}

func (c *dirCache) isPresumedOutside(fid format.FID) bool {
	d, _ := c.get(fid)
	return d.presumedOutside
}

func (c *dirCache) putLocation(fid format.FID, at location) {
	const overhead = 96
	c.locationBytes += overhead + len(at.Path) + len(at.Above)*format.FIDSize
	if c.locationBytes > maxLocationBytes {
		c.dropLocations()
	}
	c.locations[fid] = at
}

// dropLocations must follow the move of a directory, which may be above any other.
func (c *dirCache) dropLocations() {
	if len(c.locations) > 0 {
		c.locations = map[format.FID]location{}
		c.locationBytes = 0
	}
}

// forgetUnreachable must follow the arrival of a directory from outside the mount, which may
// have brought any of the others with it.
func (c *dirCache) forgetUnreachable() {
	c.forget(func(_ format.FID, d dir) bool { return d.zone == zoneUnreachable })
}

// forgetAt forgets the directory under a name, which it may have left.
func (c *dirCache) forgetAt(link tree.Link) {
	c.forget(func(_ format.FID, d dir) bool { return d.link == link })
}

func (c *dirCache) forget(isStale func(format.FID, dir) bool) {
	for _, generation := range c.generations() {
		maps.DeleteFunc(generation, isStale)
	}
	c.dropLocations()
}

// trim bounds the cache. It may be called only between rounds: within one, a look cannot
// restore what an earlier event has said.
func (c *dirCache) trim() {
	if len(c.recent) > maxDirs {
		c.older = c.recent
		c.recent = map[format.FID]dir{}
		c.dropLocations()
	}
}

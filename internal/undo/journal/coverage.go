package journal

import (
	"slices"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/tree"
)

// Limits bound what is kept for a fileset. 0 is no limit.
type Limits struct {
	Keep    time.Duration `json:"keep"`
	MaxSize int64         `json:"max_size"`
}

// Cover is a fileset that has undo.
type Cover struct {
	Set    *fileset.Set
	Limits Limits
}

// Coverage is all the filesets that have undo. It is never changed, only replaced.
type Coverage []Cover

// Has reports whether a fileset has undo.
func (c Coverage) Has(set *fileset.Set) bool {
	return slices.ContainsFunc(c, func(cover Cover) bool { return cover.Set == set })
}

// Covers reports whether a file has undo in any of these places. With a zero FID it asks
// about a new file there.
func (c Coverage) Covers(fid format.FID, places ...tree.Place) bool {
	return slices.ContainsFunc(c, func(cover Cover) bool { return cover.holds(fid, places) })
}

// holding returns the filesets that hold a file in any of these places.
func (c Coverage) holding(fid format.FID, places ...tree.Place) []fileset.ID {
	var ids []fileset.ID
	for _, cover := range c {
		if cover.holds(fid, places) {
			ids = append(ids, cover.Set.ID)
		}
	}
	return ids
}

// holdingNames returns the filesets that hold any of these names, or a file that has or gets one.
func (c Coverage) holdingNames(names []Name) []fileset.ID {
	var ids []fileset.ID
	for _, cover := range c {
		set := cover.Set
		for i := range names {
			n := &names[i]
			above := n.Place.Above
			if set.Contains(format.FID{}, above) || set.Contains(FIDOf(n.Before), above) || set.Contains(FIDOf(n.After), above) {
				ids = append(ids, set.ID)
				break
			}
		}
	}
	return ids
}

func (c Cover) holds(fid format.FID, places []tree.Place) bool {
	return slices.ContainsFunc(places, func(p tree.Place) bool { return c.Set.Contains(fid, p.Above) })
}

// anyCouldKeep reports whether this many bytes fit the limit of one of these filesets.
func (c Coverage) anyCouldKeep(sets []fileset.ID, bytes int64) bool {
	tooSmall := 0
	for _, cover := range c {
		limit := cover.Limits.MaxSize
		if limit != 0 && bytes > limit && slices.Contains(sets, cover.Set.ID) {
			tooSmall++
		}
	}
	return tooSmall < len(sets)
}

package journal

import (
	"math"
	"slices"
	"sort"
)

// BlockSize is the unit in which old data is kept.
const BlockSize = 4096

// Range is the bytes of a file from Start up to End.
type Range struct{ Start, End int64 }

// Everything is the Range of a whole file.
var Everything = Range{Start: 0, End: math.MaxInt64}

// BlockStart rounds an offset down to a whole block.
func BlockStart(offset int64) int64 { return offset &^ (BlockSize - 1) }

// blockEnd rounds an offset up to a whole block.
func blockEnd(offset int64) int64 { return BlockStart(offset + BlockSize - 1) }

// Ranges is a set of bytes. Its ranges are sorted, and have space between any two.
type Ranges []Range

// touching returns the indexes of the ranges that overlap r or lie against it.
func (rs Ranges) touching(r Range) (from, to int) {
	from = sort.Search(len(rs), func(i int) bool { return rs[i].End >= r.Start })
	to = sort.Search(len(rs), func(i int) bool { return rs[i].Start > r.End })
	return from, to
}

// Missing returns the parts of r that are not in the set.
func (rs Ranges) Missing(r Range) []Range {
	if r.Start >= r.End {
		return nil
	}
	var parts []Range
	from, to := rs.touching(r)
	for _, have := range rs[from:to] {
		if have.Start > r.Start {
			parts = append(parts, Range{Start: r.Start, End: have.Start})
		}
		r.Start = max(r.Start, have.End)
	}
	if r.Start < r.End {
		parts = append(parts, r)
	}
	return parts
}

// Add puts the bytes of r into the set.
func (rs *Ranges) Add(r Range) {
	if r.Start >= r.End {
		return
	}
	from, to := rs.touching(r)
	if from < to {
		r.Start = min(r.Start, (*rs)[from].Start)
		r.End = max(r.End, (*rs)[to-1].End)
	}
	*rs = slices.Replace(*rs, from, to, r)
}

// Remove takes the bytes of r out of the set.
func (rs *Ranges) Remove(r Range) {
	from, to := rs.touching(r)
	var rest []Range
	for _, have := range (*rs)[from:to] {
		rest = append(rest, Ranges{r}.Missing(have)...)
	}
	*rs = slices.Replace(*rs, from, to, rest...)
}

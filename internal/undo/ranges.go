package undo

import (
	"slices"
	"sort"
)

// Range is the bytes of a file from Start up to End.
type Range struct{ Start, End int64 }

// ranges is a set of bytes: sorted, and with space between any two.
type ranges []Range

// touching returns the indexes of the ranges that overlap r or lie against it.
func (rs ranges) touching(r Range) (from, to int) {
	from = sort.Search(len(rs), func(i int) bool { return rs[i].End >= r.Start })
	return from, sort.Search(len(rs), func(i int) bool { return rs[i].Start > r.End })
}

// missing returns the parts of r that are not in the set.
func (rs ranges) missing(r Range) (parts []Range) {
	if r.Start >= r.End {
		return nil
	}
	from, to := rs.touching(r)
	for _, have := range rs[from:to] {
		if have.Start > r.Start {
			parts = append(parts, Range{r.Start, have.Start})
		}
		r.Start = max(r.Start, have.End)
	}
	if r.Start < r.End {
		parts = append(parts, r)
	}
	return parts
}

func (rs *ranges) add(r Range) {
	if r.Start >= r.End {
		return
	}
	from, to := rs.touching(r)
	if from < to {
		r = Range{min(r.Start, (*rs)[from].Start), max(r.End, (*rs)[to-1].End)}
	}
	*rs = slices.Replace(*rs, from, to, r)
}

func (rs *ranges) remove(r Range) {
	from, to := rs.touching(r)
	var rest []Range
	for _, have := range (*rs)[from:to] {
		rest = append(rest, ranges{r}.missing(have)...)
	}
	*rs = slices.Replace(*rs, from, to, rest...)
}

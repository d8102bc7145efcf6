package journal

import (
	"slices"
	"testing"
)

// FuzzRanges compares Ranges with a set of single bytes. Each pair of its input is a range.
func FuzzRanges(f *testing.F) {
	f.Add([]byte{10, 20, 30, 40, 20, 30, 0, 255})
	f.Add([]byte{5, 5, 9, 3, 1, 2, 3, 4, 7, 8, 0, 8, 2, 3})
	f.Add([]byte{50, 60, 10, 20, 15, 55, 12, 13, 61, 70})
	f.Fuzz(func(t *testing.T, bounds []byte) {
		var set Ranges
		var has [256]bool
		runs := func(within Range, of bool) (found []Range) {
			for i := within.Start; i < within.End; i++ {
				if last := len(found) - 1; has[i] == of && last >= 0 && found[last].End == i {
					found[last].End++
				} else if has[i] == of {
					found = append(found, Range{i, i + 1})
				}
			}
			return found
		}
		for ; len(bounds) >= 2; bounds = bounds[2:] {
			r := Range{int64(bounds[0]), int64(bounds[1])}
			if got, want := set.Missing(r), runs(r, false); !slices.Equal(got, want) {
				t.Fatalf("%v lacks %v of %v, want %v", set, got, r, want)
			}
			for i := r.Start; i < r.End; i++ {
				has[i] = true
			}
			if set.Add(r); !slices.Equal(set, runs(Range{0, 256}, true)) {
				t.Fatalf("adding %v gave %v", r, set)
			}
		}
	})
}

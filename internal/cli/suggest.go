package cli

import (
	"fmt"
	"strings"

	"github.com/llfeed/llfeed/format"
)

// Closest returns the candidate that word is most likely a typo for: one that is
// a few edits away, or that it abbreviates.
func Closest(word string, candidates []string) (best string, found bool) {
	typed := []rune(strings.ToLower(word))
	limit := min(2, (len(typed)+1)/3)
	least := limit + 1
	for _, candidate := range candidates {
		lower := strings.ToLower(candidate)
		d := distance(typed, []rune(lower))
		if len(typed) >= 3 && strings.HasPrefix(lower, string(typed)) {
			d = min(d, limit)
		}
		if d < least {
			best = candidate
			least = d
		}
	}
	return best, least <= limit
}

// distance counts insertions, deletions, replacements and swaps of neighbours.
func distance(a, b []rune) int {
	// d[i][j] is the distance between a[:i] and b[:j].
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		d[i][0] = i
	}
	for j := range d[0] {
		d[0][j] = j
	}
	for i := range a {
		for j := range b {
			replace := d[i][j]
			if a[i] != b[j] {
				replace++
			}
			least := min(replace, d[i][j+1]+1, d[i+1][j]+1)
			swapped := i > 0 && j > 0 && a[i] == b[j-1] && a[i-1] == b[j]
			if swapped {
				least = min(least, d[i-1][j-1]+1)
			}
			d[i+1][j+1] = least
		}
	}
	return d[len(a)][len(b)]
}

// Suggest adds the closest candidate, if any is close, to an error about word.
func Suggest(err error, word string, candidates []string) error {
	if best, ok := Closest(word, candidates); ok && best != word {
		return fmt.Errorf("%w; did you mean %s?", err, format.Quote(best))
	}
	return err
}

package cli

import (
	"fmt"
	"strings"

	"github.com/llfeed/llfeed/format"
)

// Closest returns the candidate that word is most likely a slip for: one that is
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
			best, least, found = candidate, d, true
		}
	}
	return best, found
}

// distance counts insertions, deletions, replacements and swaps of neighbours.
func distance(a, b []rune) int {
	older, previous, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range a {
		older, previous, row = previous, row, older
		row[0] = i + 1
		for j := range b {
			replace := previous[j]
			if a[i] != b[j] {
				replace++
			}
			row[j+1] = min(replace, previous[j+1]+1, row[j]+1)
			if i > 0 && j > 0 && a[i] == b[j-1] && a[i-1] == b[j] {
				row[j+1] = min(row[j+1], older[j-1]+1)
			}
		}
	}
	return row[len(b)]
}

// Suggest adds the closest candidate, if any is close, to an error about word.
func Suggest(err error, word string, candidates []string) error {
	if best, ok := Closest(word, candidates); ok && best != word {
		return fmt.Errorf("%w; did you mean %s?", err, format.Quote(best))
	}
	return err
}

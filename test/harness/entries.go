package harness

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/llfeed/llfeed/format"
)

// OfType returns the entries of one type.
func OfType(entries []format.Entry, typ format.Type) []format.Entry {
	return slices.DeleteFunc(slices.Clone(entries), func(e format.Entry) bool { return e.Type != typ })
}

// WantSeqs ends the test unless the entries are those numbered first to last.
func WantSeqs(t testing.TB, entries []format.Entry, first, last format.Seq) {
	t.Helper()
	var got, want []string
	for _, e := range entries {
		got = append(got, fmt.Sprint(e.Seq))
	}
	for seq := first; seq <= last; seq++ {
		want = append(want, fmt.Sprint(seq))
	}
	WantLines(t, "entry numbers", got, want)
}

// Equal fails the test unless two values are equal.
func Equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// Numbered returns n different names of one length.
func Numbered(prefix string, n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprintf("%s%05d", prefix, i)
	}
	return names
}

// Sorted returns a sorted copy.
func Sorted(lines []string) []string { return slices.Sorted(slices.Values(lines)) }

// Together runs n workers at once, and ends the test if any fails. A hang is
// left to the volume's timeout.
func Together(t testing.TB, n int, work func(worker int) error) {
	t.Helper()
	results := make([]<-chan error, n)
	for i := range results {
		results[i] = Go(func() error { return work(i) })
	}
	var err error
	for _, result := range results {
		err = errors.Join(err, <-result)
	}
	Check(t, err)
}

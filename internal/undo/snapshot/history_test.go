package snapshot

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/llfeed/llfeed/internal/undo/journal"
)

func TestPiecesGiveTheBytesAtTheBoundary(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		content := make([]byte, 1+random.IntN(200))
		for i := range content {
			content[i] = byte(random.IntN(3))
		}
		original := slices.Clone(content)

		var saved []byte // The data file of the segment.
		h := NewHistory(journal.Boundary{})
		for range 1 + random.IntN(12) {
			size := len(content)
			start := random.IntN(size + 1)
			end := start + random.IntN(size-start+1)
			truncates := random.IntN(4) == 0
			if truncates {
				end = size
			}
			extent := journal.Extent{Offset: int64(start), Length: int64(end - start), Saved: int64(len(saved))}
			if bytes.Count(content[start:end], []byte{0}) == end-start {
				extent.Saved = journal.Hole
			}
			saved = append(saved, content[start:end]...)
			h.Add(changed(int64(size), 0, extent))

			if truncates {
				content = append(content[:start], make([]byte, random.IntN(100))...)
				end = len(content)
			}
			copy(content[start:end], bytes.Repeat([]byte{byte(random.IntN(256))}, end-start))
		}

		f := h.Files[file]
		restored := make([]byte, f.Attrs.Size)
		copy(restored, content)
		for _, p := range f.Pieces {
			part := restored[p.Offset:][:p.Length]
			if p.Saved == journal.Hole {
				clear(part)
			} else {
				copy(part, saved[p.Saved:])
			}
		}
		if !bytes.Equal(restored, original) {
			t.Fatalf("seed %d: got %v, want %v", seed, restored, original)
		}
	}
}

func TestAnAbsenceLastsFromLeavingToArriving(t *testing.T) {
	leaves, arrives := renamed("a", "out"), renamed("out", "a")
	leaves.Time, leaves.Files[0].Flags = 10, journal.Leaves
	arrives.Time, arrives.Files[0].Flags, arrives.Files[0].Attrs.Size = 20, journal.Arrives, 3

	h := NewHistory(journal.Boundary{})
	h.Add(leaves)
	if len(h.Absences) != 1 || h.Absences[0].To != 0 {
		t.Fatalf("got %+v", h.Absences)
	}
	h.Add(arrives)
	want := Absence{FID: file, From: 10, To: 20, Returned: journal.Attributes{Size: 3}}
	if len(h.Absences) != 1 || *h.Absences[0] != want {
		t.Errorf("got %+v, want %+v", h.Absences[0], want)
	}
}

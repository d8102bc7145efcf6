package undo

import "testing"

func TestACoverThatIsLeavingIsNotStoredButStillFound(t *testing.T) {
	s := &state{Covers: []*cover{{Set: 1, leaving: true}, {Set: 2}}}
	if stored := s.toStore(); stored.coverOf(1) != nil || stored.coverOf(2) == nil {
		t.Errorf("%+v would be stored", stored.Covers)
	}
	if s.coverOf(1) == nil {
		t.Error("a change without images could not move its horizon")
	}
}

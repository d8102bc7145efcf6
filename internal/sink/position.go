package sink

import "github.com/llfeed/llfeed/format"

// Position is the last entry that a consumer has taken from a feed. It is zero
// before the first.
type Position struct {
	Seq   format.Seq
	Epoch format.Epoch
}

// PositionOf returns the position just after an entry.
func PositionOf(e *format.Entry) Position { return Position{Seq: e.Seq, Epoch: e.Epoch} }

// Repeats reports whether the entry was taken before.
func (p Position) Repeats(e *format.Entry) bool { return e.Seq <= p.Seq && e.Epoch <= p.Epoch }

// Rewinds reports whether the entry is a new one under a number that was taken
// before. A volume that is restored from a backup numbers its entries so.
func (p Position) Rewinds(e *format.Entry) bool { return e.Seq <= p.Seq && e.Epoch > p.Epoch }

// Missed counts the entries between p and a later one, which expired, were
// damaged or went to another reader.
func (p Position) Missed(next format.Seq) uint64 {
	if p.Seq == 0 || next <= p.Seq {
		return 0
	}
	return uint64(next - p.Seq - 1)
}

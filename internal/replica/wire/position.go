package wire

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// PositionMessage encodes a position. The zero position is absent.
func PositionMessage(p journal.Position) *rpc.Position {
	if p == (journal.Position{}) {
		return nil
	}
	return &rpc.Position{Epoch: uint64(p.Epoch), Time: int64(p.Time), Cookie: uint64(p.Address), Shape: p.Shape}
}

// PositionOf decodes a position, which the peer may have made up.
func PositionOf(x *rpc.Position) journal.Position {
	return journal.Position{
		Boundary: journal.Boundary{Epoch: format.Epoch(x.GetEpoch()), Time: format.Time(x.GetTime())},
		Address:  llog.Address(x.GetCookie()),
		Shape:    x.GetShape(),
	}
}

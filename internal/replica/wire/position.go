package wire

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/undo"
)

// PositionMessage encodes a position. The zero position is absent.
func PositionMessage(p undo.Position) *rpc.Position {
	if p == (undo.Position{}) {
		return nil
	}
	return &rpc.Position{Epoch: uint64(p.Epoch), Time: int64(p.Time), Cookie: uint64(p.Cookie), Shape: p.Shape}
}

// PositionOf decodes a position, which the peer may have made up.
func PositionOf(x *rpc.Position) undo.Position {
	return undo.Position{
		Boundary: undo.Boundary{Epoch: format.Epoch(x.GetEpoch()), Time: format.Time(x.GetTime())},
		Cookie:   llog.Address(x.GetCookie()),
		Shape:    x.GetShape(),
	}
}

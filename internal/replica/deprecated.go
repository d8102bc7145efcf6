package replica

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

// Deprecated: use wire.SpecMessage.
func SpecMessage(s *undo.Spec) *rpc.PeerMessage_File { return wire.SpecMessage(s) }

// Deprecated: use wire.SpecOf.
func SpecOf(x *rpc.PeerMessage_File) (undo.Spec, error) { return wire.SpecOf(x) }

// Deprecated: use Peers.
func (m *Manager) Guarding() bool { return m.peers.Guarding() }

// Deprecated: use Peers.
func (m *Manager) Term() mount.Term { return m.peers.Term() }

// Deprecated: use Peers.
func (m *Manager) MayName(place tree.Place, files ...format.FID) error {
	return m.peers.MayName(place, files...)
}

// Deprecated: use Peers.
func (m *Manager) MayChange(fid format.FID, place tree.Place, linked bool) (mount.Term, error) {
	return m.peers.MayChange(fid, place, linked)
}

// Deprecated: use Peers.
func (m *Manager) Following() bool { return m.peers.Following() }

// Deprecated: use Peers.
func (m *Manager) Await(fid format.FID, name tree.Link) { m.peers.Await(fid, name) }

// Deprecated: use Peers.
func (m *Manager) Stale(fid format.FID) bool { return m.peers.Stale(fid) }

// Deprecated: use Peers.
func (m *Manager) Size(fid format.FID) (int64, bool) { return m.peers.Size(fid) }

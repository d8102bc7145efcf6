package replica

import (
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
)

// The flags of a size, as Lustre numbers them.
const (
	sizeStrict = 1 << iota // no other side knows better
	sizeStale              // the file is being written, or what was written has yet to arrive
	sizeLazy               // the side that may write cannot be reached
)

// SizeOf returns a file's size as this volume has it, and how far that can be trusted.
func (m *Manager) SizeOf(path string) (*rpc.SizeReply, error) {
	f, place, err := m.cfg.Tree.Resolve(path)
	if err != nil {
		return nil, err
	}
	_ = m.mount.Flush() // A close may be queued. Status tells of a full log.
	if m.peers.Stale(f.FID) {
		m.peers.Size(f.FID) // It may have been closed unchanged.
	}
	reply := &rpc.SizeReply{Size: f.Size, Blocks: f.Blocks, Flags: sizeStrict}
	for _, l := range m.links.all() {
		flag := m.sizeFlag(l, &f, place)
		if flag != sizeStrict && reply.Flags != sizeStale {
			reply.Flags = flag
		}
	}
	if _, open := m.mount.IOEpochOf(f.FID); open {
		reply.Flags = sizeStale
	}
	return reply, nil
}

// sizeFlag says how far a file's size can be trusted, as far as one link is concerned.
func (m *Manager) sizeFlag(l *link, f *tree.File, place tree.Place) uint32 {
	state := l.state.get()
	clock := m.cfg.Clock()
	peerWrites := state.permits.master.SizesInDoubt(clock)
	reachable := state.conn.current != nil
	if l.toMaster {
		peerWrites = !state.permits.holder.Writable(clock)
		reachable = m.peers.Following()
	}
	if !peerWrites || !m.guard.covers(l, f, place) {
		return sizeStrict
	}
	// A master goes on trusting the last list of open files that it has had from a holder.
	listIsGood := reachable || !l.toMaster
	if listIsGood && l.isStale(f.FID) {
		return sizeStale
	}
	if !reachable {
		return sizeLazy
	}
	return sizeStrict
}

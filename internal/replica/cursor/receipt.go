package cursor

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// Receipt says how far a peer's changes have been applied here.
type Receipt struct {
	// Expect is the peer's position at which its next batch must begin.
	Expect journal.Position `json:"expect"`
	// At is a time after which no file was changed for the peer.
	At format.Time `json:"at"`
	// Doubt says that the tree may not be what the peer had at Expect.
	Doubt bool `json:"doubt,omitempty"`
	// Exposed says that the tree has lain open since, and has yet to be looked at.
	Exposed bool `json:"exposed,omitempty"`
}

// Receipt returns a peer's receipt, which is zero if nothing has come from that peer.
func (t *Table) Receipt(peer journal.PeerID) Receipt { return t.current.Load().Receipts[peer] }

// SetReceipt changes a peer's receipt. One that is left zero is forgotten.
func (t *Table) SetReceipt(peer journal.PeerID, edit func(*Receipt)) error {
	t.changing.Lock()
	defer t.changing.Unlock()
	receipt := t.Receipt(peer)
	edit(&receipt)
	if receipt == t.Receipt(peer) {
		return nil
	}
	return t.update(func(s *state) {
		if receipt == (Receipt{}) {
			delete(s.Receipts, peer)
		} else {
			s.Receipts[peer] = receipt
		}
	})
}

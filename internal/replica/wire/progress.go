package wire

import (
	"sync/atomic"

	"github.com/llfeed/llfeed/internal/rpc"
)

// Progress describes the batch that is under way, in either direction. Between batches it is zero.
type Progress struct {
	// Copying says that the receiver has no earlier batch to build on.
	Copying atomic.Bool
	// Scanning says that the sender's log was not enough to find the changes.
	Scanning atomic.Bool

	Files, FilesDone atomic.Uint64
	Bytes, BytesDone atomic.Uint64
}

// Start notes that a batch has begun.
func (p *Progress) Start(begin *rpc.PeerMessage_Begin) {
	p.Copying.Store(begin.GetFrom() == nil && begin.GetPurpose() == rpc.PeerMessage_Begin_APPLY)
	p.Scanning.Store(begin.GetScanned())
}

// Reset notes that the batch is over, whether or not it was committed.
func (p *Progress) Reset() {
	p.Copying.Store(false)
	p.Scanning.Store(false)
	p.Files.Store(0)
	p.FilesDone.Store(0)
	p.Bytes.Store(0)
	p.BytesDone.Store(0)
}

package llog

import (
	"sync"
	"sync/atomic"
)

// patcher keeps cursors away from records that are being replaced in place, and tells them afterwards.
type patcher struct {
	// mu is held shared over each read of a log's file, and alone over each change in place. It
	// guards the count of patches of each plain log.
	mu sync.RWMutex
	// voidings counts the changes that make what a cursor has read ahead stale.
	voidings atomic.Uint64
}

// patch changes a log in place, and makes its cursors find their offsets again.
func (pt *patcher) patch(p *plain, change func() error) error {
	pt.mu.Lock()
	defer pt.mu.Unlock()
	p.patches++
	return change()
}

// writeHeader overwrites a log's header. No record moves, so cursors need not know.
func (pt *patcher) writeHeader(f File, b []byte) error {
	pt.mu.Lock()
	defer pt.mu.Unlock()
	return writeAt(f, b, 0)
}

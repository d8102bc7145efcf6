package receive

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/llfeed/llfeed/internal/tree"
)

const (
	// flushEvery is how many bytes are staged before writing them out begins.
	flushEvery = 32 << 20
	// minChunkWeight is the least that a chunk counts for, as small files cost more than their bytes.
	minChunkWeight = 8 << 10
)

// flusher writes a long batch out while more arrives, which leaves less to wait for at its end.
type flusher struct {
	tree    *tree.Tree
	staged  int64 // since the last sync began
	syncing atomic.Bool
	syncs   sync.WaitGroup
	err     error
}

// note counts a chunk, and starts a sync if one is due and none is running.
func (f *flusher) note(bytes int) {
	f.staged += int64(max(bytes, minChunkWeight))
	if f.staged < flushEvery || f.syncing.Swap(true) {
		return
	}
	f.staged = 0
	f.syncs.Go(func() {
		defer f.syncing.Store(false)
		f.err = errors.Join(f.err, f.tree.Sync())
	})
}

// wait returns the failure of any sync. The kernel reports one only once, so a later sync would not.
func (f *flusher) wait() error {
	f.syncs.Wait()
	return f.err
}

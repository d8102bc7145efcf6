package replica

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/llfeed/llfeed/internal/tree"
)

// flushEvery is how much is staged before writing it out begins, counting a file as
// fileWeight at least.
const (
	flushEvery = 32 << 20
	fileWeight = 8 << 10
)

// flusher writes a long batch out while more arrives, which leaves less to wait for at its end.
type flusher struct {
	staged int64
	busy   atomic.Bool
	work   sync.WaitGroup
	err    error
}

func (f *flusher) note(t *tree.Tree, bytes int) {
	if f.staged += int64(max(bytes, fileWeight)); f.staged < flushEvery || f.busy.Swap(true) {
		return
	}
	f.staged = 0
	f.work.Go(func() {
		defer f.busy.Store(false)
		f.err = errors.Join(f.err, t.Sync())
	})
}

// wait returns any failure, which the kernel tells only once.
func (f *flusher) wait() error {
	f.work.Wait()
	return f.err
}

package mount

import (
	"sync/atomic"

	"github.com/llfeed/llfeed/internal/kernel/fusedev"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// applyLock lets users see all of a peer's batch, or none of it.
type applyLock struct {
	device *fusedev.Device
	// mu guards the tree as users see it. Each request shares it, and a batch holds it alone.
	mu lockorder.RWMutex[lockorder.Apply]
	// refreshed is closed once the kernel has dropped what the last batch has made stale.
	refreshed atomic.Pointer[chan struct{}]
}

func (l *applyLock) beginRequest() {
	if !l.mu.TryRLock() {
		l.device.Blocking()
		l.mu.RLock()
	}
}

func (l *applyLock) endRequest() { l.mu.RUnlock() }

// apply runs a batch while no request is under way.
func (l *applyLock) apply(changes *externalChanges, batch func(restore.Mount) error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	err := batch(changes)
	changes.refreshWithoutWaiting()
	done := make(chan struct{})
	earlier := l.refreshed.Swap(&done)
	go func() { // The rest may wait for a request that waits for the next batch.
		defer close(done)
		changes.Refresh()
		if earlier != nil {
			<-*earlier
		}
	}()
	return err
}

// WithoutUsers lets a peer's batch change the tree, so that users see all of it or none.
func (fs *FS) WithoutUsers(change func(restore.Mount) error) error {
	return fs.applyLock.apply(fs.newExternalChanges(), change)
}

// AwaitRefresh returns once the kernel holds no page from before the last batch. Until
// then it could write one back over that. No lock may be held.
func (fs *FS) AwaitRefresh() {
	if done := fs.applyLock.refreshed.Load(); done != nil {
		<-*done
	}
}

package replica

import (
	"context"
	"log/slog"
	"time"

	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/replica/cursor"
)

// repairInterval is the pause between two tries of a repairer.
const repairInterval = time.Second

// repairer keeps trying to take back a batch that has failed part of the way, as on a full disk.
type repairer struct {
	cursors *cursor.Table
	mount   capture.SharedFiles
	woken   chan struct{}
}

func newRepairer(cursors *cursor.Table, mount capture.SharedFiles) *repairer {
	return &repairer{cursors: cursors, mount: mount, woken: make(chan struct{}, 1)}
}

// wake says that a batch has been left half applied.
func (r *repairer) wake() {
	select {
	case r.woken <- struct{}{}:
	default:
	}
}

func (r *repairer) run(ctx context.Context) {
	for {
		var retry <-chan time.Time
		if r.cursors.Torn() {
			if err := r.mount.WithoutUsers(r.cursors.Repair); err != nil {
				slog.Debug("a batch is still half applied", "error", err)
				retry = time.After(repairInterval)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-r.woken:
		case <-retry:
		}
	}
}

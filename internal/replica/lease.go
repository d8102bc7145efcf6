package replica

import (
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount"
	"github.com/llfeed/llfeed/internal/rpc"
)

const (
	// The holder gives up one part in leaseMargin of its lease, for a clock that runs slow
	// and for changes that are under way.
	leaseMargin = 10
	renewEvery  = 10 * time.Second
	// requestTime is how long a request about the permit stays valid.
	requestTime = 10 * time.Second
)

// lease is what is not stored of a permit.
type lease struct {
	// until is when writing must stop, by this side's Clock. After an eviction it is when
	// the master's sizes are strict again.
	until time.Duration

	// On the master.
	recalled bool
	unsent   *rpc.Unsent

	// On the holder.
	term      mount.Term
	scaffolds map[format.FID]bool // never changed in place
}

// noteClock takes a reading that the master made before its answer set out, so a deadline
// errs on the early side.
func (c *conn) noteClock(master int64) { c.offset.Store(master - int64(c.cfg.Clock())) }

func (c *conn) deadline() int64 {
	if !c.toMaster {
		return 0
	}
	return int64(c.cfg.Clock()+requestTime) + c.offset.Load()
}

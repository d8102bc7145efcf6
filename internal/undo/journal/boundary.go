package journal

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
)

// Boundary is the end of an epoch. It is a point that a rollback can go back to, and at
// which a batch for a replica can end.
type Boundary struct {
	Epoch format.Epoch `json:"epoch"`
	Time  format.Time  `json:"time"`
}

// Position is a boundary with its place in the log. The zero value is before everything.
type Position struct {
	Boundary
	Address llog.Address `json:"cookie"`
	// Shape is chosen by the sender of a batch, and says which part of the tree it had sent by then.
	Shape uint64 `json:"shape"`
}

// BoundaryNow ends the open epoch, and returns its end.
func BoundaryNow(log *changelog.Log) Boundary {
	return Boundary{Epoch: log.EndEpoch(), Time: format.Now()}
}

// CloseEpoch makes later records belong to a new epoch. Unlike BoundaryNow, it does not use
// up an epoch if none is open.
func CloseEpoch(log *changelog.Log) {
	if log.OpenEpoch() != 0 {
		log.EndEpoch()
	}
}

// TimeText writes a time as the messages about undo show it.
func TimeText(t format.Time) string {
	return t.UTC().Local().Format("2006-01-02 15:04:05.000")
}

// AwaitFileClock returns once files are stamped later than t. The kernel's clock for files
// ticks only every few milliseconds.
func AwaitFileClock(t format.Time) {
	// The wait is bounded because the clock may have been set back.
	for range 100 {
		var now unix.Timespec
		err := unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now)
		if err != nil || format.Time(now.Nano()) > t {
			return
		}
		time.Sleep(500 * time.Microsecond)
	}
}

package changelog

import (
	"sync/atomic"
	"time"

	"github.com/llfeed/llfeed/format"
)

// recordingLag bounds how long a mount takes to record a change.
const recordingLag = 2 * time.Second

// horizon tells a time before which every change has been recorded. A gap reaches back to it.
type horizon struct {
	behindSince atomic.Int64 // see SetBehind
}

func (h *horizon) now() format.Time {
	t := format.Now() - format.Time(recordingLag)
	if since := format.Time(h.behindSince.Load()); since != 0 {
		return min(t, since)
	}
	return t
}

// SetBehind says that changes since this time may not be recorded yet; 0 is none.
func (l *Log) SetBehind(since format.Time) { l.horizon.behindSince.Store(int64(since)) }

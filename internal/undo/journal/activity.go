package journal

import (
	"sync/atomic"
	"time"

	"github.com/llfeed/llfeed/format"
)

// changesPerTrim is how many changes pass between two looks at the space that their records take.
const changesPerTrim = 256

// Activity tells those who wait for changes that there have been some. It takes no lock.
type Activity struct {
	last    atomic.Int64
	changes atomic.Uint64
	waiting atomic.Pointer[chan struct{}]
	trim    chan struct{}
}

// Last returns when the last operation began.
func (a *Activity) Last() format.Time { return format.Time(a.last.Load()) }

// Quiet returns how long ago the last operation began.
func (a *Activity) Quiet() time.Duration { return time.Since(a.Last().UTC()) }

// begin notes that an operation begins, and returns when the one before it did.
func (a *Activity) begin(now format.Time) format.Time { return format.Time(a.last.Swap(int64(now))) }

// Changed returns a count of the changes that replicas must hear of, and a channel that is
// closed once that has grown.
func (a *Activity) Changed() (uint64, <-chan struct{}) {
	for {
		if waiting := a.waiting.Load(); waiting != nil {
			return a.changes.Load(), *waiting
		}
		fresh := make(chan struct{})
		a.waiting.CompareAndSwap(nil, &fresh)
	}
}

func (a *Activity) noteChange() {
	count := a.changes.Add(1)
	if waiting := a.waiting.Swap(nil); waiting != nil {
		close(*waiting)
	}
	if count%changesPerTrim == 0 {
		a.WakeTrimmer()
	}
}

// WakeTrimmer says that the journal may have grown, or that less of it may be needed.
func (a *Activity) WakeTrimmer() {
	select {
	case a.trim <- struct{}{}:
	default:
	}
}

// TrimDue receives once after any number of calls of WakeTrimmer.
func (a *Activity) TrimDue() <-chan struct{} { return a.trim }

package changelog

import (
	"syscall"

	"github.com/llfeed/llfeed/format"
)

// MaxEpoch keeps epochs exact as JSON numbers, with room to grow.
const MaxEpoch = 1 << 52

// OpenEpoch returns the epoch that is taking records, or 0 if the next one begins another.
func (l *Log) OpenEpoch() format.Epoch {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.epochs.open
}

// EndEpoch makes later records belong to a later epoch, without waiting for a commit.
// It returns the last epoch, which the next commit makes durable.
func (l *Log) EndEpoch() format.Epoch {
	l.mu.Lock()
	defer l.mu.Unlock()
	epoch := l.epochs.number()
	l.epochs.open = 0
	l.epochs.note(0, false)
	return epoch
}

// Epoch returns the last epoch so far, which each message to another volume carries.
func (l *Log) Epoch() format.Epoch {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.epochs.last
}

// Observe makes later records belong to a greater epoch than one that another volume has
// told of. The next commit makes that durable.
func (l *Log) Observe(epoch format.Epoch) error {
	if epoch > MaxEpoch {
		return format.Errorf(syscall.EPROTO, "epoch %d of another volume is out of range", epoch)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	es := &l.epochs
	if es.open <= epoch {
		es.open = 0
	}
	if epoch > es.last {
		es.last = epoch
		es.note(0, false)
	}
	return nil
}

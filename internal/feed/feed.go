package feed

import (
	"context"
	"errors"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/lockorder"
	"github.com/llfeed/llfeed/internal/store"
)

// Feed is one feed. It is safe for concurrent use.
type Feed struct {
	*changelog.Consumer
	UUID    store.UUID
	Owner   uint32
	Created format.Time
	// Shared is the id of the cluster's definition that it was made from, if any.
	Shared string

	log      *changelog.Log
	attached chan struct{} // tells retention of a new reader
	ctx      context.Context
	cancel   context.CancelFunc // when it is destroyed, or the server stops

	// mu guards the fields below it.
	mu       lockorder.Mutex[lockorder.Feed]
	session  *Session    // nil without a reader
	expected bool        // a reader is to come back after a restart
	lastAck  format.Time // or the server's start, as time spent stopped is not the consumer's fault

	// scanning guards oldest.
	scanning lockorder.Mutex[lockorder.FeedScan]
	oldest   *changelog.Reader // stands at the oldest entry that is not consumed
}

// Status is how a feed is doing.
type Status struct {
	changelog.Position
	HasReader bool
	Oldest    format.Time // of the oldest pending entry; 0 if there is none
}

// Status describes the feed.
func (f *Feed) Status() Status {
	s := Status{Position: f.log.Position(f.Consumer), HasReader: f.hasReader()}
	if s.Pending() > 0 {
		s.Oldest, _ = f.oldestTime()
		if s.Oldest == 0 { // It has yet to commit, or is damaged, which status says.
			s.Oldest = format.Now()
		}
	}
	return s
}

func (f *Feed) hasReader() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.session != nil
}

// oldestTime returns the time of the oldest pending entry, or 0 if none has committed.
func (f *Feed) oldestTime() (format.Time, error) {
	f.scanning.Lock()
	defer f.scanning.Unlock()
	if err := f.oldest.Refresh(); err != nil {
		return 0, err
	}
	raw, _, err := f.oldest.Peek()
	if errors.Is(err, syscall.EAGAIN) {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	return raw.Time(), nil
}

// passOldest steps over pending entries while they qualify, and returns what it takes
// to consume them. It needs f.scanning.
func (f *Feed) passOldest(qualifies func(format.Raw, format.Seq) bool) (format.Seq, llog.Address, error) {
	err := f.stepWhile(qualifies)
	if errors.Is(err, syscall.EAGAIN) {
		err = nil
	}
	seq, next := f.oldest.Passed()
	return seq, next, err
}

func (f *Feed) stepWhile(qualifies func(format.Raw, format.Seq) bool) error {
	if err := f.oldest.Refresh(); err != nil {
		return err
	}
	for f.ctx.Err() == nil {
		raw, seq, err := f.oldest.Peek()
		if err != nil || !qualifies(raw, seq) {
			return err
		}
		f.oldest.Step()
	}
	return nil
}

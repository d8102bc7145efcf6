package sink

import (
	"cmp"
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/backoff"
	"github.com/llfeed/llfeed/llapi"
)

// Source is the feed that a sink delivers.
type Source struct {
	Volume llapi.Volume
	Feed   string
	// Drain ends the delivery after everything that was done before it began.
	Drain bool
	// Notef tells the administrator something, in one line.
	Notef func(format string, args ...any)
}

// Consumer delivers the entries of one session. It returns Session.Err once they
// have run out, or an error of its own.
type Consumer func(context.Context, *Session) error

var reconnection = backoff.Doubling{First: 50 * time.Millisecond, Longest: 5 * time.Second}

// Follow gives consume a session, and another after each temporary failure, until
// the feed is drained or destroyed or ctx ends. The end of ctx is an error only for a drain.
// Any other failure ends it, and so does a MaybeTemporary one that lasts.
func Follow(ctx context.Context, source Source, consume Consumer) error {
	f := follower{source: source}
	s, err := f.open(ctx)
	if err != nil {
		return f.outcome(ctx, err)
	}
	f.warn(s.Info)
	for { // s is nil after a failure to open the feed, which err then has.
		if s != nil {
			err = f.run(ctx, s, consume)
		}
		var again bool
		if again, err = f.endSession(ctx, s, err); !again {
			return f.outcome(ctx, err)
		}
		destroyed := s != nil && s.Destroyed()
		if s, err = f.open(ctx); destroyed && errors.Is(err, syscall.ENOENT) {
			return nil
		}
	}
}

// follower is what lasts from one session to the next.
type follower struct {
	source   Source
	failures int // in a row
	limit    RetryLimit
	reported string // the failure that was last reported, until there is progress
}

// run gives consume one session. After a long one, the next pause is a short one again.
func (f *follower) run(ctx context.Context, s *Session, consume Consumer) error {
	began := time.Now()
	err := consume(ctx, s)
	if time.Since(began) > reconnection.Longest {
		f.failures = 0
	}
	return err
}

// endSession closes a session, if there is one, that ended with err. It reports whether to
// open another, after making the pause for that, or else returns the error to end with.
func (f *follower) endSession(ctx context.Context, s *Session, err error) (again bool, _ error) {
	// The reader stays attached during the pause, because an abort size is laxer with one.
	if lasting := f.limit.Check(err, time.Now()); lasting != nil {
		err = lasting
	} else {
		again = errors.Is(err, ErrReopen) || f.pauseIfTemporary(ctx, err)
	}
	if s == nil {
		return again, err
	}
	closeErr := s.close()
	if err != nil || ctx.Err() != nil {
		return again, err
	}
	return f.pauseIfTemporary(ctx, closeErr), closeErr
}

func (f *follower) warn(info llapi.FeedInfo) {
	if size := info.Policy.AbortSize; size != 0 {
		f.source.Notef("warning: feed %s stops recording once more than %d entries wait; "+
			"a feed made with --abort-size 0 never does",
			format.Quote(f.source.Feed), size)
	}
	if info.Aborted {
		f.noteAborted()
	}
}

func (f *follower) noteAborted() {
	f.source.Notef("feed %s is aborted and records nothing; restart it with 'lfs feed resume'",
		format.Quote(f.source.Feed))
}

// pauseIfTemporary reports whether to try again after a failure, and waits until it is time to.
func (f *follower) pauseIfTemporary(ctx context.Context, cause error) bool {
	if !IsTemporary(cause) || ctx.Err() != nil {
		return false
	}
	if cause.Error() != f.reported {
		f.reported = cause.Error()
		f.source.Notef("%s; trying again", f.reported)
	}
	f.failures++
	return reconnection.Wait(ctx, f.failures) == nil
}

// progress notes that an entry has been delivered, which ends a run of failures.
func (f *follower) progress() {
	if f.reported != "" {
		f.source.Notef("feed %s is being delivered again", format.Quote(f.source.Feed))
	}
	f.failures = 0
	f.reported = ""
	f.limit = RetryLimit{}
}

// outcome returns what Follow does when err has ended its last session.
func (f *follower) outcome(ctx context.Context, err error) error {
	switch {
	case err == nil || ctx.Err() == nil:
		return err
	case f.source.Drain:
		return format.Errorf(syscall.ECANCELED, "interrupted; the entries that were not delivered are still pending")
	}
	return nil
}

// dial looks the volume up again, as it may have come back at another directory.
func (f *follower) dial() (*llapi.Client, error) {
	volumes, err := llapi.Volumes(f.source.Volume.RuntimeDir)
	for _, v := range volumes {
		if v.Name == f.source.Volume.Name {
			f.source.Volume = v
		}
	}
	client, dialErr := llapi.Dial(f.source.Volume)
	if dialErr != nil {
		return nil, cmp.Or(err, dialErr)
	}
	return client, nil
}

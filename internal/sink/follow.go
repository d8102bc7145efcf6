// Package sink holds what all consumers that deliver a feed somewhere need: a
// reader that outlasts its server, back-off, and a safe look at the tree.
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

// ErrReopen is how a Consumer asks for a new session at once.
var ErrReopen = errors.New("the feed is to be opened again")

type temporaryError struct{ error }

func (e temporaryError) Unwrap() error { return e.error }

// Temporary marks an error that time may cure, so that Follow tries again.
func Temporary(err error) error { return temporaryError{err} }

// IsTemporary reports whether err was marked so, or comes from a server that is away.
func IsTemporary(err error) bool {
	_, marked := errors.AsType[temporaryError](err)
	// A request that is under way when a mount dies gets ECONNABORTED.
	return marked || errors.Is(err, syscall.ENOTCONN) || errors.Is(err, syscall.ECONNABORTED)
}

var reconnection = backoff.Doubling{First: 50 * time.Millisecond, Longest: 5 * time.Second}

// Follow gives consume a session, and another after each temporary failure, until
// the feed is drained or destroyed or ctx ends. Only for a drain is the last an error.
// Any other failure ends it, and so does a Doubtful one that lasts.
func Follow(ctx context.Context, source Source, consume Consumer) error {
	f := follower{Source: source}
	s, err := f.open(ctx)
	if err != nil {
		return f.outcome(ctx, err)
	}
	f.warn(s.Info)
	for {
		if s != nil {
			began := time.Now()
			if err = consume(ctx, s); time.Since(began) > reconnection.Longest {
				f.failures = 0
			}
		}
		// The reader stays attached during the pause: an abort size is laxer with one.
		var again bool
		if lasting := f.doubt.Judge(err, time.Now()); lasting != nil {
			err = lasting
		} else {
			again = errors.Is(err, ErrReopen) || IsTemporary(err) && f.pause(ctx, err)
		}
		if s != nil {
			if closeErr := s.close(); err == nil && ctx.Err() == nil {
				err = closeErr
				again = IsTemporary(err) && f.pause(ctx, err)
			}
		}
		if !again {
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
	Source
	failures int
	doubt    Doubt
	trouble  string // the failure that was last reported, until there is progress
}

func (f *follower) warn(info llapi.FeedInfo) {
	if size := info.Policy.AbortSize; size != 0 {
		f.Notef("warning: feed %s stops recording once more than %d entries wait; a feed made with --abort-size 0 never does",
			format.Quote(f.Feed), size)
	}
	if info.Aborted {
		f.noteAborted()
	}
}

func (f *follower) noteAborted() {
	f.Notef("feed %s is aborted and records nothing; restart it with 'lfs feed resume'", format.Quote(f.Feed))
}

// pause reports false if ctx ended first.
func (f *follower) pause(ctx context.Context, cause error) bool {
	if ctx.Err() != nil {
		return false
	}
	if cause.Error() != f.trouble {
		f.trouble = cause.Error()
		f.Notef("%s; trying again", f.trouble)
	}
	f.failures++
	return reconnection.Wait(ctx, f.failures) == nil
}

func (f *follower) progress() {
	if f.trouble != "" {
		f.Notef("feed %s is being delivered again", format.Quote(f.Feed))
	}
	f.failures, f.trouble, f.doubt = 0, "", Doubt{}
}

func (f *follower) outcome(ctx context.Context, err error) error {
	switch {
	case err == nil || ctx.Err() == nil:
		return err
	case f.Drain:
		return format.Errorf(syscall.ECANCELED, "interrupted; the entries that were not delivered are still pending")
	}
	return nil
}

// dial looks the volume up again, as it may have come back at another directory.
func (f *follower) dial() (*llapi.Client, error) {
	volumes, err := llapi.Volumes(f.Volume.RuntimeDir)
	for _, v := range volumes {
		if v.Name == f.Volume.Name {
			f.Volume = v
		}
	}
	client, dialErr := llapi.Dial(f.Volume)
	if dialErr != nil {
		return nil, cmp.Or(err, dialErr)
	}
	return client, nil
}

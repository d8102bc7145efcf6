package sink

import (
	"errors"
	"fmt"
	"syscall"
	"time"
)

const (
	// giveUpAfter outlasts an election or a usual failover.
	giveUpAfter = 20 * time.Second
	// forgetAfter is how far apart two failures can be and still count as one run.
	forgetAfter = 2 * time.Minute
)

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

type maybeTemporaryError struct{ error }

func (e maybeTemporaryError) Unwrap() error { return e.error }

// MaybeTemporary marks a refusal by a destination that is up, which may pass or be for good.
// Follow tries again, and gives up once such refusals have lasted for 20 s. An exit loses
// nothing, whereas a sink that tries for ever looks healthy to its supervisor.
func MaybeTemporary(err error) error { return maybeTemporaryError{Temporary(err)} }

// RetryLimit times a run of MaybeTemporary failures. The zero value has seen none.
type RetryLimit struct{ first, last time.Time }

// Check takes the outcome of a try. It returns the error to exit with, or nil to go on.
// Any other outcome than a MaybeTemporary failure ends the run.
func (l *RetryLimit) Check(err error, now time.Time) error {
	refusal, ok := errors.AsType[maybeTemporaryError](err)
	if !ok {
		*l = RetryLimit{}
		return nil
	}
	if now.Sub(l.last) > forgetAfter {
		l.first = now
	}
	l.last = now
	if now.Sub(l.first) < giveUpAfter {
		return nil
	}
	cause := errors.Unwrap(refusal.error) // This takes off the mark that says temporary.
	return fmt.Errorf("%w; gave up after %d s", cause, giveUpAfter/time.Second)
}

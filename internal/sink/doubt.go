package sink

import (
	"errors"
	"fmt"
	"time"
)

const (
	// doubtLimit outlasts an election or a usual failover.
	doubtLimit = 20 * time.Second
	// doubtMemory is how far apart two failures can be and still be one trouble.
	doubtMemory = 2 * time.Minute
)

type doubtfulError struct{ error }

func (e doubtfulError) Unwrap() error { return e.error }

// Doubtful marks a refusal by a destination that is up, which may pass or be for good.
// Follow tries again, and gives up once such refusals have lasted for 20 s. An exit loses
// nothing, whereas a sink that tries for ever looks healthy to its supervisor.
func Doubtful(err error) error { return doubtfulError{Temporary(err)} }

// Doubt times a run of doubtful failures. The zero value has seen none.
type Doubt struct{ first, last time.Time }

// Judge takes the outcome of a try. It returns the error to exit with, or nil to go on.
// Any other outcome than a doubtful failure ends the run.
func (d *Doubt) Judge(err error, now time.Time) error {
	doubtful, ok := errors.AsType[doubtfulError](err)
	if !ok {
		*d = Doubt{}
		return nil
	}
	if now.Sub(d.last) > doubtMemory {
		d.first = now
	}
	d.last = now
	if now.Sub(d.first) < doubtLimit {
		return nil
	}
	cause := errors.Unwrap(doubtful.error) // It is temporary no more.
	return fmt.Errorf("%w; gave up after %d s", cause, doubtLimit/time.Second)
}

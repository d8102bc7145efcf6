// Package liveness keeps clients from waiting for ever on a server that exists but does
// not run, such as one that SIGSTOP, a debugger or a cgroup freezer holds.
//
// A call cannot simply have a deadline, because a rollback or an idle feed may rightly
// take hours. So while a client waits, it keeps asking the server for a sign of life, and
// gives up only when none has come for Limit. Watch does that. DialOptions applies it to
// gRPC calls, and Visit to system calls on a volume's mount.
package liveness

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

const (
	// Limit is how long a server may be silent before its clients give up.
	Limit = 10 * time.Second
	// noticeAfter is how long it may be silent before a program says that it is waiting.
	noticeAfter = 2 * time.Second
	// pingInterval is the pause between pings. A call that is quicker sends none.
	pingInterval = time.Second
	// tick is the step in which silence is counted.
	tick = 250 * time.Millisecond
)

// Error says that a server was silent for Limit. It matches ETIMEDOUT.
type Error struct{ cause error }

func (e *Error) Error() string { return e.cause.Error() }

func (e *Error) Unwrap() error { return e.cause }

// IsSilence reports whether err is or wraps an *Error.
func IsSilence(err error) bool {
	_, silent := errors.AsType[*Error](err)
	return silent
}

func newError(home rpc.Home, pid int) *Error {
	return &Error{cause: format.Errorf(syscall.ETIMEDOUT, "volume %s: no answer in %d s%s",
		format.Quote(home.Name()), Limit/time.Second, describeServer(pid))}
}

// Watch calls giveUp, from another goroutine, if the server in home falls silent for
// Limit before stop is called.
func Watch(home rpc.Home, giveUp func(error)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	first := time.AfterFunc(pingInterval, func() {
		for {
			// The pause before a ping counts as silence, so that Limit is the whole wait.
			_, err := awaitAnswer(ctx, home, pingInterval)
			if IsSilence(err) {
				giveUp(err)
				return
			}
			select {
			case <-time.After(pingInterval):
			case <-ctx.Done():
				return
			}
		}
	})
	return func() {
		first.Stop()
		cancel()
	}
}

// awaitAnswer pings a server that has already been silent for some time. It reports false
// if none listens; the caller's own request will then fail, with a better message.
//
// Silence is counted in ticks and not read from the clock. Otherwise a client that was
// itself suspended, as by Ctrl-Z, would blame the server when it wakes up.
func awaitAnswer(ctx context.Context, home rpc.Home, silence time.Duration) (answered bool, err error) {
	p := ping{home: home}
	defer p.close()
	for ctx.Err() == nil {
		switch p.wait(tick) {
		case pingAnswered:
			program.answered(home)
			return true, nil
		case pingRefused:
			return false, nil
		}
		silence += tick
		if ctx.Err() != nil || silence < noticeAfter {
			continue
		}
		program.waiting(home, p.pid)
		if silence >= Limit && !program.isPatient() {
			err := newError(home, p.pid)
			program.gaveUp(err)
			return false, err
		}
	}
	return false, context.Cause(ctx)
}

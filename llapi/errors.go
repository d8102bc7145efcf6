package llapi

import (
	"context"
	"errors"
	"syscall"
	"unicode/utf8"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/liveness"
	"github.com/llfeed/llfeed/internal/rpc"
)

// ItemError is the failure of a call because of one of its several paths. Its
// Index field counts them from 0.
type ItemError = rpc.ItemError

// translate is where an error of gRPC becomes one of this package.
func (c *Client) translate(err error) error {
	if err == nil || liveness.IsSilence(err) {
		return err
	}
	if fromServer := rpc.FromStatus(err); fromServer != nil {
		return fromServer
	}
	name := format.Quote(c.volume.Name)
	switch st := status.Convert(err); st.Code() {
	case codes.Canceled:
		return c.interrupted(context.Canceled)
	case codes.DeadlineExceeded:
		return c.interrupted(context.DeadlineExceeded)
	case codes.Unavailable:
		return c.lost()
	case codes.Unimplemented:
		return format.Errorf(syscall.EOPNOTSUPP, "volume %s: its server is too old for this call; restart it", name)
	case codes.ResourceExhausted:
		return format.Errorf(syscall.E2BIG, "volume %s: a request or reply is over %d MiB", name, rpc.MaxMessage>>20)
	default:
		return format.Errorf(syscall.EIO, "volume %s: %s", name, format.QuoteLine(st.Message()))
	}
}

func (c *Client) lost() error {
	return format.Errorf(syscall.ENOTCONN, "no server for volume %s at %s: it has stopped",
		format.Quote(c.volume.Name), format.Quote(c.volume.Dir))
}

// interruptedError matches both an errno and the error of a context.
type interruptedError struct{ errno, cause error }

func (e *interruptedError) Error() string { return e.errno.Error() }

func (e *interruptedError) Unwrap() []error { return []error{e.errno, e.cause} }

func (c *Client) interrupted(cause error) error {
	return interrupted("volume "+format.Quote(c.volume.Name), cause)
}

func interrupted(subject string, cause error) error {
	if errors.Is(cause, context.DeadlineExceeded) {
		errno := format.Errorf(syscall.ETIMEDOUT, "%s: no answer in time", subject)
		return &interruptedError{errno: errno, cause: cause}
	}
	errno := format.Errorf(syscall.ECANCELED, "%s: the call was cancelled", subject)
	return &interruptedError{errno: errno, cause: cause}
}

// pathError replaces the message of a system error, which may hold a raw path.
func pathError(subject string, err error) error {
	errno := format.ErrnoOf(err)
	return format.Errorf(errno, "%s: %v", subject, errno)
}

// checkSendable refuses a name that protobuf cannot carry. The server judges all others.
func checkSendable(what, name string) error {
	if utf8.ValidString(name) {
		return nil
	}
	return format.CheckName(what, name)
}

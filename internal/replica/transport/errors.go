package transport

import (
	"errors"
	"syscall"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
)

// maxErrno is the greatest errno that is accepted from a peer.
const maxErrno = 255

// ErrLost is the end of a connection of which nothing more is known.
var ErrLost = Lost("the connection was lost")

// lostError is the end of a connection for which neither side has given a reason that lasts.
type lostError struct{ cause error }

func (e lostError) Error() string { return e.cause.Error() }
func (e lostError) Unwrap() error { return e.cause }

// Lost returns an ENOTCONN for which IsLost is true.
func Lost(text string) error {
	return lostError{cause: format.Errorf(syscall.ENOTCONN, "%s", text)}
}

// IsLost reports whether err is only the absence of the other side, which connecting again can cure.
func IsLost(err error) bool {
	_, is := errors.AsType[lostError](err)
	return is
}

// IsPermanent reports whether a master refuses in a way that no time will cure.
func IsPermanent(err error) bool {
	return errors.Is(err, syscall.EACCES) ||
		errors.Is(err, syscall.EKEYREJECTED) ||
		errors.Is(err, syscall.EPROTONOSUPPORT)
}

// remoteError returns the error that the other side has sent.
func remoteError(from wire.Side, errno syscall.Errno, text string) error {
	who := "the replica"
	if from == wire.Master {
		who = "the master"
	}
	if errno == syscall.ENOTCONN {
		return Lost(who + " has closed the connection")
	}
	if errno == 0 || errno > maxErrno {
		errno = syscall.EIO
	}
	return format.Errorf(errno, "%s says: %s", who, wire.Printable(text))
}

// translate turns an error of gRPC into one of ours.
func translate(from wire.Side, err error) error {
	if told, ok := errors.AsType[*format.Error](rpc.FromStatus(err)); ok {
		return remoteError(from, told.Errno, told.Message)
	}
	st := status.Convert(err)
	switch st.Code() {
	case codes.OK:
		return nil
	case codes.PermissionDenied:
		return remoteError(from, syscall.EACCES, st.Message())
	case codes.ResourceExhausted, codes.Unimplemented, codes.Internal:
		return format.Errorf(syscall.EPROTO, "%s", wire.Printable(st.Message()))
	default:
		return ErrLost
	}
}

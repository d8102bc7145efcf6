package rpc

import (
	"errors"
	"strings"
	"syscall"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/llfeed/llfeed/format"
)

// ItemError is the failure of a call because of one of its several paths.
type ItemError struct {
	Index int // from 0
	Err   error
}

func (e *ItemError) Error() string { return e.Err.Error() }

func (e *ItemError) Unwrap() error { return e.Err }

// ToStatus turns a server's error into a gRPC status that carries its errno.
func ToStatus(err error) error {
	if _, isStatus := status.FromError(err); isStatus {
		return err
	}
	errno := format.ErrnoOf(err)
	failure := &Failure{Errno: uint32(errno)}
	if item, ok := errors.AsType[*ItemError](err); ok {
		failure.Item = uint32(item.Index) + 1
	}
	code := codeOf(errno)
	if errors.Is(err, ErrRestarting) {
		code = codes.Aborted
	}
	st := status.New(code, strings.ToValidUTF8(err.Error(), "?"))
	if detailed, err := st.WithDetails(failure); err == nil {
		st = detailed
	}
	return st.Err()
}

// FromStatus restores the error that ToStatus was given. It returns nil for an
// error that did not come from a server, such as a lost connection.
func FromStatus(err error) error {
	st := status.Convert(err)
	for _, detail := range st.Details() {
		failure, ok := detail.(*Failure)
		if !ok {
			continue
		}
		err := &format.Error{Errno: syscall.Errno(failure.GetErrno()), Message: st.Message()}
		if failure.GetItem() > 0 {
			return &ItemError{Index: int(failure.GetItem()) - 1, Err: err}
		}
		return err
	}
	return nil
}

func codeOf(errno syscall.Errno) codes.Code {
	switch errno {
	case syscall.ENOENT:
		return codes.NotFound
	case syscall.EEXIST:
		return codes.AlreadyExists
	case syscall.EPERM, syscall.EACCES:
		return codes.PermissionDenied
	case syscall.EINVAL, syscall.ENAMETOOLONG, syscall.EXDEV:
		return codes.InvalidArgument
	case syscall.EBUSY, syscall.EOPNOTSUPP:
		return codes.FailedPrecondition
	case syscall.ENOSPC:
		return codes.ResourceExhausted
	case syscall.ENOTCONN:
		return codes.Unavailable
	case syscall.EBADMSG:
		return codes.DataLoss
	default:
		return codes.Unknown
	}
}

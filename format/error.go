package format

import (
	"errors"
	"fmt"
	"syscall"
)

// Error is a one-line message with the errno that programs exit with and the C
// API returns. errors.Is matches it against that errno.
type Error struct {
	Errno   syscall.Errno
	Message string
}

// Errorf returns an *Error with a formatted message.
func Errorf(errno syscall.Errno, format string, args ...any) error {
	return &Error{Errno: errno, Message: fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return e.Message }

func (e *Error) Unwrap() error { return e.Errno }

// ErrnoOf returns the errno behind err: 0 for nil, and EIO if it has none.
func ErrnoOf(err error) syscall.Errno {
	if err == nil {
		return 0
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	return syscall.EIO
}

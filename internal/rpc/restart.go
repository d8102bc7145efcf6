package rpc

import (
	"syscall"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/llfeed/llfeed/format"
)

// ErrRestarting answers a call that has come while the server hands over to a new program,
// or that was cut off for that. A client that dials with RetryPolicy makes it again.
var ErrRestarting = format.Errorf(syscall.ENOTCONN, "the server is being restarted")

// RetryPolicy makes a connection repeat the calls that get ErrRestarting. They then wait
// in the socket's backlog until the new program is ready.
func RetryPolicy() []grpc.DialOption {
	const config = `{"methodConfig": [{"name": [{}], "retryPolicy": {"retryableStatusCodes": ["ABORTED"],
		"maxAttempts": 5, "initialBackoff": "0.01s", "maxBackoff": "1s", "backoffMultiplier": 4}}]}`
	return []grpc.DialOption{
		grpc.WithDefaultServiceConfig(config),
		grpc.WithDefaultCallOptions(grpc.MaxRetryRPCBufferSize(MaxMessage)),
	}
}

// IsCutOff reports whether a stream may have ended because of a restart: the server has said
// so, or it has said nothing at all.
func IsCutOff(err error) bool {
	return status.Code(err) == codes.Aborted || (status.Code(err) == codes.Unavailable && FromStatus(err) == nil)
}

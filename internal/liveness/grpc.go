package liveness

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/llfeed/llfeed/internal/rpc"
)

// DialOptions make every call and stream of a connection end with an *Error, which is no
// gRPC status, once the server in home has been silent for Limit.
func DialOptions(home rpc.Home) []grpc.DialOption {
	unary := func(
		ctx context.Context, method string, request, reply any,
		conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption,
	) error {
		ctx, stop := WithWatch(ctx, home)
		defer stop()
		return explain(ctx, invoke(ctx, method, request, reply, conn, options...))
	}
	stream := func(
		ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string,
		open grpc.Streamer, options ...grpc.CallOption,
	) (grpc.ClientStream, error) {
		ctx, stop := WithWatch(ctx, home)
		opened, err := open(ctx, desc, conn, method, append(options, grpc.OnFinish(func(error) { stop() }))...)
		if err != nil {
			stop()
			return nil, explain(ctx, err)
		}
		return &watchedStream{ClientStream: opened, ctx: ctx}, nil
	}
	return []grpc.DialOption{grpc.WithChainUnaryInterceptor(unary), grpc.WithChainStreamInterceptor(stream)}
}

// WithWatch returns a context that is cancelled, with an *Error as its cause, once the
// server in home has been silent for Limit. stop cancels it too.
func WithWatch(ctx context.Context, home rpc.Home) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	stopWatching := Watch(home, cancel)
	return ctx, func() {
		stopWatching()
		cancel(nil)
	}
}

// explain replaces the error of a call that a watch has cancelled.
func explain(ctx context.Context, err error) error {
	if status.Code(err) == codes.Canceled && IsSilence(context.Cause(ctx)) {
		return context.Cause(ctx)
	}
	return err
}

type watchedStream struct {
	grpc.ClientStream
	ctx context.Context
}

func (s *watchedStream) RecvMsg(message any) error {
	return explain(s.ctx, s.ClientStream.RecvMsg(message))
}

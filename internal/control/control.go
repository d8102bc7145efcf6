// Package control serves a volume's control socket and its metrics.
//
// It has the gRPC services of package rpc, and decides who may call them. Anyone can connect. The
// kernel says who did, and each call is judged by that and by its rule in rules.go: with no rule it
// is for root and the --admin-group. A service converts a request, calls the volume and converts the
// answer; what a change means belongs to the volume. No call uses the volume once that is stopping.
//
// This package imports volume, which knows it only as a volume.Frontend.
package control

import (
	"context"
	"net"

	"google.golang.org/grpc"

	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/volume"
)

// Start is volume.Start with this package as the frontend.
func Start(cfg volume.Config) (*volume.Volume, error) { return volume.Start(cfg, open) }

// TakeOver is volume.TakeOver with this package as the frontend.
func TakeOver(t volume.Takeover) (*volume.Volume, error) { return volume.TakeOver(t, open) }

// frontend is all that this package runs for one volume.
type frontend struct {
	cancelCalls  context.CancelCauseFunc
	socket       *socket
	closeMetrics func()
}

func open(v *volume.Volume, listener *net.UnixListener) volume.Frontend {
	ending, cancel := context.WithCancelCause(context.Background())
	g := &guard{volume: v, ending: ending}
	control := &controlService{volume: v, guard: g}
	newServer := func(options ...grpc.ServerOption) *grpc.Server {
		options = append(options, grpc.UnaryInterceptor(g.interceptCall), grpc.StreamInterceptor(g.interceptStream))
		server := grpc.NewServer(options...)
		rpc.RegisterControlServer(server, control)
		rpc.RegisterUndoServer(server, undoService{volume: v, guard: g})
		rpc.RegisterReplicaServer(server, replicaService{volume: v})
		rpc.RegisterMoveServer(server, moveService{volume: v})
		rpc.RegisterClusterServer(server, clusterService{volume: v})
		rpc.RegisterInspectServer(server, inspectService{volume: v})
		return server
	}
	return &frontend{
		cancelCalls:  cancel,
		socket:       serveSocket(listener, g.isAdmin, newServer),
		closeMetrics: serveMetrics(v, g),
	}
}

func (f *frontend) Cancel(cause error) {
	f.closeMetrics()
	f.cancelCalls(cause)
}

func (f *frontend) Stop() { f.socket.stop() }

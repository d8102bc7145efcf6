// Package rpctest serves scripted answers on a scratch socket, for the cases in
// clients' tests that a real server cannot be made to produce on demand.
package rpctest

import (
	"net"
	"os"
	"sync"
	"testing"

	"google.golang.org/grpc"

	"github.com/llfeed/llfeed/internal/rpc"
)

// Announce leaves what a killed server does: a volume with nobody listening.
func Announce(t testing.TB, runtimeDir, name, dir string) rpc.Home {
	t.Helper()
	home := rpc.HomeOf(runtimeDir, name)
	if err := os.MkdirAll(string(home), 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(home.DirFile(), []byte(dir), 0o644); err != nil {
		t.Fatal(err)
	}
	return home
}

// Serve announces a volume and answers for it until stop is called or the test ends.
func Serve(t testing.TB, runtimeDir, name, dir string, control rpc.ControlServer) (stop func()) {
	t.Helper()
	var listener *net.UnixListener
	err := Announce(t, runtimeDir, name, dir).WithSocket(func(address string) (err error) {
		listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: address})
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	listener.SetUnlinkOnClose(false) // The address may name a descriptor that is closed by then.
	server := grpc.NewServer(grpc.MaxRecvMsgSize(rpc.MaxMessage))
	rpc.RegisterControlServer(server, control)
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(listener) }) // A failure shows in the client under test.
	stop = func() {
		server.Stop()
		serving.Wait()
	}
	t.Cleanup(stop)
	return stop
}

package liveness

import (
	"context"
	"errors"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/rpc"
)

// ping is one request for a sign of life: a new connection to the control socket.
//
// The kernel completes a connection whether or not the server runs, but only a running
// server sends the HTTP/2 settings with which gRPC greets each client, or hangs up. So
// this works with servers of every version and needs no rights. gRPC's own keepalive
// does not do: it pings every 10 s at most, and servers drop clients that do even that.
type ping struct {
	home rpc.Home
	conn net.Conn // nil until the socket's backlog has had room
	pid  int      // the server's, or 0 if that is unknown
}

type pingResult int

const (
	pingPending pingResult = iota
	pingAnswered
	pingRefused
)

// wait waits for the answer for some time. It can be called again while that is pending.
func (p *ping) wait(limit time.Duration) pingResult {
	if p.conn == nil {
		conn, err := p.home.Connect(context.Background())
		if errors.Is(err, syscall.EAGAIN) { // The backlog is full.
			time.Sleep(limit)
			return pingPending
		}
		if err != nil {
			return pingRefused
		}
		p.conn = conn
		p.pid = listenerPID(conn)
	}
	_ = p.conn.SetReadDeadline(time.Now().Add(limit)) // It fails only once the connection is closed.
	if _, err := p.conn.Read(make([]byte, 1)); errors.Is(err, os.ErrDeadlineExceeded) {
		return pingPending
	}
	return pingAnswered
}

func (p *ping) close() {
	if p.conn != nil {
		p.conn.Close()
	}
}

// listenerPID returns the process that listens at the other end, which the kernel knows
// even before the connection is accepted. It is 0 for one in another PID namespace.
func listenerPID(conn net.Conn) (pid int) {
	raw, err := conn.(*net.UnixConn).SyscallConn()
	if err != nil {
		return 0
	}
	_ = raw.Control(func(fd uintptr) { // The pid only improves a message.
		if peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
			pid = int(peer.Pid)
		}
	})
	return pid
}

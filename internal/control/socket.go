package control

import (
	"errors"
	"net"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/rpc"
)

const (
	// Anyone can connect, so outsiders, who are no administrators, get little of the server's
	// memory and descriptors.
	outsiderMessage     = 1 << 20
	outsiderStreams     = 16
	outsiderConnections = 128
	connectionsPerUser  = 32

	handshakeTimeout = 10 * time.Second
	// replyWait is for the replies that are on their way at a stop.
	replyWait = time.Second
)

// socket accepts connections, and passes each to one of two gRPC servers. Those differ only in their limits.
type socket struct {
	listener          *net.UnixListener
	isAdmin           func(process.Peer) bool
	admins, outsiders *endpoint
	quota             quota
	// pending counts the accepting goroutine, and the connections that gRPC has yet to take up.
	pending sync.WaitGroup
}

func serveSocket(
	listener *net.UnixListener, isAdmin func(process.Peer) bool, newServer func(...grpc.ServerOption) *grpc.Server,
) *socket {
	maxReply := grpc.MaxSendMsgSize(rpc.MaxMessage)
	timeout := grpc.ConnectionTimeout(handshakeTimeout)
	s := &socket{listener: listener, isAdmin: isAdmin, quota: quota{byUser: map[uint32]int{}}}
	s.admins = newEndpoint(newServer(maxReply, timeout, grpc.MaxRecvMsgSize(rpc.MaxMessage)))
	s.outsiders = newEndpoint(
		newServer(maxReply, timeout, grpc.MaxRecvMsgSize(outsiderMessage), grpc.MaxConcurrentStreams(outsiderStreams)))
	s.pending.Go(s.accept)
	return s
}

func (s *socket) accept() {
	for {
		conn, err := s.listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // The server is out of descriptors, for now.
			time.Sleep(50 * time.Millisecond)
			continue
		}
		peer, err := process.PeerOf(conn)
		switch {
		case err == nil && s.isAdmin(peer):
			s.admins.pass(s.newConn(conn, peer, func() {}))
		case err == nil && s.quota.take(peer.UID):
			s.outsiders.pass(s.newConn(conn, peer, func() { s.quota.giveBack(peer.UID) }))
		default:
			conn.Close()
		}
	}
}

func (s *socket) newConn(conn *net.UnixConn, peer process.Peer, closed func()) *peerConn {
	s.pending.Add(1)
	return &peerConn{UnixConn: conn, peer: peer, takenUp: sync.OnceFunc(s.pending.Done), closed: sync.OnceFunc(closed)}
}

func (s *socket) stop() {
	s.listener.Close()
	// gRPC would hang up on the pending ones, where it tells the others to connect again.
	s.pending.Wait()
	var stopping sync.WaitGroup
	stopping.Go(s.admins.server.GracefulStop)
	stopping.Go(s.outsiders.server.GracefulStop)
	stopped := make(chan struct{})
	go func() {
		stopping.Wait()
		close(stopped)
	}()
	select {
	case <-stopped:
	case <-time.After(replyWait): // The rest ends with the process.
	}
}

// quota counts the connections of outsiders.
type quota struct {
	// mu guards the counts.
	mu     sync.Mutex
	byUser map[uint32]int
	total  int
}

// take reports false if there is no room for one more.
func (q *quota) take(uid uint32) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.total >= outsiderConnections || q.byUser[uid] >= connectionsPerUser {
		return false
	}
	q.total++
	q.byUser[uid]++
	return true
}

func (q *quota) giveBack(uid uint32) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.total--
	q.byUser[uid]--
	if q.byUser[uid] == 0 {
		delete(q.byUser, uid)
	}
}

// endpoint is a gRPC server, and the listener through which it gets its connections.
type endpoint struct {
	server *grpc.Server
	conns  chan net.Conn
	closed chan struct{}
}

func newEndpoint(server *grpc.Server) *endpoint {
	e := &endpoint{server: server, conns: make(chan net.Conn), closed: make(chan struct{})}
	go func() { _ = server.Serve(e) }() // It ends only by being stopped.
	return e
}

func (e *endpoint) pass(conn net.Conn) {
	select {
	case e.conns <- conn:
	case <-e.closed:
		conn.Close()
	}
}

func (e *endpoint) Accept() (net.Conn, error) {
	select {
	case conn := <-e.conns:
		return conn, nil
	case <-e.closed:
		return nil, net.ErrClosed
	}
}

func (e *endpoint) Close() error {
	close(e.closed)
	return nil
}

func (e *endpoint) Addr() net.Addr { return &net.UnixAddr{Net: "unix"} }

// peerConn passes the peer's credentials to each call, as its address.
type peerConn struct {
	*net.UnixConn
	peer    process.Peer
	takenUp func()
	closed  func()
}

type peerAddr struct{ peer process.Peer }

func (peerAddr) Network() string { return "unix" }

func (peerAddr) String() string { return "peer" }

func (c *peerConn) RemoteAddr() net.Addr { return peerAddr{peer: c.peer} }

// Write shows that gRPC has taken the connection up, as it sends its settings before it reads anything.
func (c *peerConn) Write(b []byte) (int, error) {
	c.takenUp()
	return c.UnixConn.Write(b)
}

func (c *peerConn) Close() error {
	c.takenUp()
	c.closed()
	return c.UnixConn.Close()
}

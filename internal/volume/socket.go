package volume

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/rpc"
)

const (
	// Anyone can connect, so those who are no administrators get little of the server's
	// memory and descriptors.
	outsiderMessage     = 1 << 20
	outsiderStreams     = 16
	outsiderConnections = 128
	connectionsPerUser  = 32

	lastWords = time.Second // for replies that are on their way at a stop
)

// control serves a volume's socket.
type control struct {
	rpc.UnimplementedControlServer
	*Volume
	listener          *net.UnixListener
	admins, outsiders *door
	ctx               context.Context
	cancel            context.CancelCauseFunc // ends the calls that are under way
	calls             calls
	restarting        sync.Mutex // held from the request for a restart on
	// greeting counts the accepting goroutine, and the connections that gRPC has yet to take up.
	greeting sync.WaitGroup

	mu          sync.Mutex
	connections map[uint32]int // of outsiders, by uid
	total       int
}

func serveControl(v *Volume, listener *net.UnixListener) *control {
	c := &control{Volume: v, listener: listener, connections: map[uint32]int{}}
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	c.admins = c.newDoor(grpc.MaxRecvMsgSize(rpc.MaxMessage))
	c.outsiders = c.newDoor(grpc.MaxRecvMsgSize(outsiderMessage), grpc.MaxConcurrentStreams(outsiderStreams))
	c.greeting.Go(c.accept)
	return c
}

func (c *control) accept() {
	for {
		conn, err := c.listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // Out of descriptors, for now.
			time.Sleep(50 * time.Millisecond)
			continue
		}
		peer, err := process.PeerOf(conn)
		switch {
		case err == nil && c.isAdmin(peer):
			c.admins.admit(c.newConn(conn, peer, func() {}))
		case err == nil && c.count(peer.UID, 1):
			c.outsiders.admit(c.newConn(conn, peer, func() { c.count(peer.UID, -1) }))
		default:
			conn.Close()
		}
	}
}

func (c *control) newConn(conn *net.UnixConn, peer process.Peer, closed func()) *peerConn {
	c.greeting.Add(1)
	return &peerConn{UnixConn: conn, peer: peer, greeted: sync.OnceFunc(c.greeting.Done), closed: sync.OnceFunc(closed)}
}

// count reports false, and changes nothing, if there is no room for one more.
func (c *control) count(uid uint32, change int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.total+change > outsiderConnections || c.connections[uid]+change > connectionsPerUser {
		return false
	}
	c.total += change
	if c.connections[uid] += change; c.connections[uid] == 0 {
		delete(c.connections, uid)
	}
	return true
}

func (c *control) stop() {
	c.listener.Close()
	// gRPC would hang up on those, where it tells the others to connect again.
	c.greeting.Wait()
	var stopping sync.WaitGroup
	for _, d := range []*door{c.admins, c.outsiders} {
		stopping.Go(d.server.GracefulStop)
	}
	stopped := make(chan struct{})
	go func() { stopping.Wait(); close(stopped) }()
	select {
	case <-stopped:
	case <-time.After(lastWords): // The rest ends with the process.
	}
}

// answers reports whether a server listens in a home.
func answers(h rpc.Home) bool {
	conn, err := h.Connect(context.Background())
	if err == nil {
		conn.Close()
	}
	return err == nil
}

// door is a gRPC server, and the listener through which it gets its connections.
type door struct {
	server *grpc.Server
	conns  chan net.Conn
	closed chan struct{}
}

func (c *control) newDoor(options ...grpc.ServerOption) *door {
	options = append(options, grpc.UnaryInterceptor(c.guardCall), grpc.StreamInterceptor(c.guardStream),
		grpc.MaxSendMsgSize(rpc.MaxMessage), grpc.ConnectionTimeout(10*time.Second))
	d := &door{server: grpc.NewServer(options...), conns: make(chan net.Conn), closed: make(chan struct{})}
	rpc.RegisterControlServer(d.server, c)
	rpc.RegisterUndoServer(d.server, undoService{Volume: c.Volume, control: c})
	rpc.RegisterReplicaServer(d.server, replicaService{Volume: c.Volume})
	rpc.RegisterMoveServer(d.server, moveService{Volume: c.Volume})
	rpc.RegisterClusterServer(d.server, clusterService{Volume: c.Volume})
	rpc.RegisterInspectServer(d.server, inspection{volume: c.Volume})
	go func() { _ = d.server.Serve(d) }() // It ends only by being stopped.
	return d
}

func (d *door) admit(conn net.Conn) {
	select {
	case d.conns <- conn:
	case <-d.closed:
		conn.Close()
	}
}

func (d *door) Accept() (net.Conn, error) {
	select {
	case conn := <-d.conns:
		return conn, nil
	case <-d.closed:
		return nil, net.ErrClosed
	}
}

func (d *door) Close() error {
	close(d.closed)
	return nil
}

func (d *door) Addr() net.Addr { return &net.UnixAddr{Net: "unix"} }

// peerConn passes the peer's credentials to each call, as its address.
type peerConn struct {
	*net.UnixConn
	peer    process.Peer
	greeted func()
	closed  func()
}

type peerAddr struct{ process.Peer }

func (peerAddr) Network() string { return "unix" }

func (peerAddr) String() string { return "peer" }

func (c *peerConn) RemoteAddr() net.Addr { return peerAddr{c.peer} }

// Write begins with the greeting, which gRPC sends before it reads anything.
func (c *peerConn) Write(b []byte) (int, error) {
	c.greeted()
	return c.UnixConn.Write(b)
}

func (c *peerConn) Close() error {
	c.greeted()
	c.closed()
	return c.UnixConn.Close()
}

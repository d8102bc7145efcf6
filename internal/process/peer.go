package process

import (
	"fmt"
	"slices"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Peer is the process at the other end of a Unix socket, as it was when it connected.
type Peer struct {
	PID      uint32   // 0 if it is outside our pid namespace
	UID, GID uint32   // effective ids
	Groups   []uint32 // supplementary
}

// InGroup reports whether gid is the peer's group or among its supplementary ones.
func (p Peer) InGroup(gid uint32) bool {
	return p.GID == gid || slices.Contains(p.Groups, gid)
}

// PeerOf returns the peer of a connected Unix socket.
func PeerOf(conn syscall.Conn) (Peer, error) {
	var peer Peer
	var peerErr error
	raw, err := conn.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) { peer, peerErr = socketPeer(fd) })
	}
	if err == nil {
		err = peerErr
	}
	if err != nil {
		return Peer{}, fmt.Errorf("identify a socket's peer: %w", err)
	}
	return peer, nil
}

func socketPeer(fd uintptr) (Peer, error) {
	cred, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return Peer{}, err
	}
	const gidSize = 4
	groups := make([]uint32, 32)
	for {
		size := uint32(len(groups) * gidSize)
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_PEERGROUPS,
			uintptr(unsafe.Pointer(&groups[0])), uintptr(unsafe.Pointer(&size)), 0)
		switch errno {
		case 0:
			return Peer{PID: uint32(cred.Pid), UID: cred.Uid, GID: cred.Gid, Groups: groups[:size/gidSize]}, nil
		case unix.ERANGE: // size now says how much is needed
			groups = make([]uint32, size/gidSize)
		default:
			return Peer{}, errno
		}
	}
}

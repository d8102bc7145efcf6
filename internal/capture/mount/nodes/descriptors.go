package nodes

import (
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

const (
	// maxCached is the most O_PATH descriptors that stay open for nodes which no request uses.
	maxCached = 512
	// maxForServer is the most descriptors that are kept from users for the log and the sockets.
	maxForServer = 1024
)

// Opener opens a file by its FID, as a tree.Tree does.
type Opener interface {
	Open(fid format.FID, flags int) (fd int, err error)
}

// descriptor is a node's O_PATH descriptor.
type descriptor struct {
	fd     int
	users  int
	open   bool
	recent bool // it was used since the hand last passed it
	slot   int  // its place in the ring, from 1; 0 if it is not there
	pinned bool // the file is deleted, so nothing else keeps it for the kernel
}

// Descriptors bounds the server's descriptors. Nodes get theirs on demand, from a cache that
// evicts by the clock algorithm, and users' open files cannot take those that the log needs.
type Descriptors struct {
	opener Opener
	pool   int // how many may be held for users

	mu    sync.Mutex // guards the rest, and the descriptor of every node
	ring  []*Node
	hand  int
	spare int            // how many of the pool are left
	held  map[uint32]int // by uid
}

// NewDescriptors shares out the process's limit of open files.
func NewDescriptors(opener Opener, limit int) *Descriptors {
	cached := min(limit/8, maxCached)
	pool := limit - cached - min(limit/3, maxForServer)
	return &Descriptors{opener: opener, pool: pool, ring: make([]*Node, cached), spare: pool, held: map[uint32]int{}}
}

// Reserve counts a descriptor that is to be held for a user, or gives ENFILE. Whoever is not
// root leaves the others a quarter of what it holds.
func (d *Descriptors) Reserve(uid uint32) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	leftForOthers := 0
	if uid != 0 {
		leftForOthers = max(d.held[uid]/4, d.pool/32)
	}
	if d.spare <= leftForOthers {
		return syscall.ENFILE
	}
	d.spare--
	d.held[uid]++
	return nil
}

// Count is Reserve for a descriptor that is open already, and so cannot be refused.
func (d *Descriptors) Count(uid uint32) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.spare--
	d.held[uid]++
}

// Unreserve undoes Reserve or Count.
func (d *Descriptors) Unreserve(uid uint32) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.spare++
	d.held[uid]--
	if d.held[uid] == 0 {
		delete(d.held, uid)
	}
}

// CloseReserved closes a descriptor that was held for a user.
func (d *Descriptors) CloseReserved(fd int, uid uint32) {
	unix.Close(fd)
	d.Unreserve(uid)
}

// Crowded reports whether users hold nearly all the descriptors that they can.
func (d *Descriptors) Crowded() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.spare <= d.pool/4
}

// Get returns a node's O_PATH descriptor, to be given back with Put. The thread must have
// the server's credentials.
func (d *Descriptors) Get(n *Node) (int, error) {
	own := &n.descriptor
	d.mu.Lock()
	if own.open {
		defer d.mu.Unlock()
		own.users++
		own.recent = true
		return own.fd, nil
	}
	d.mu.Unlock()
	fd, err := d.opener.Open(n.FID, unix.O_PATH)
	if err != nil {
		return -1, err
	}
	d.mu.Lock()
	unneeded := fd // Another request may have opened the node meanwhile.
	own.users++
	if !own.open {
		own.fd = fd
		own.open = true
		unneeded = d.admit(n)
	}
	fd = own.fd
	d.mu.Unlock()
	closeFD(unneeded)
	return fd, nil
}

// admit gives a node a slot, and returns the descriptor to close for it, or -1.
func (d *Descriptors) admit(n *Node) int {
	for {
		slot := d.hand
		d.hand = (d.hand + 1) % len(d.ring)
		old := d.ring[slot]
		if old != nil && old.descriptor.recent {
			old.descriptor.recent = false
			continue
		}
		d.ring[slot] = n
		n.descriptor.slot = slot + 1
		if old == nil {
			return -1
		}
		old.descriptor.slot = 0
		return old.descriptor.takeIfIdle()
	}
}

// takeIfIdle returns the descriptor, to be closed, if nothing needs it any more, and else -1.
func (own *descriptor) takeIfIdle() int {
	needed := own.users > 0 || own.slot != 0 || own.pinned
	if !own.open || needed {
		return -1
	}
	own.open = false
	return own.fd
}

// Put gives back what Get has returned.
func (d *Descriptors) Put(n *Node) {
	d.mu.Lock()
	n.descriptor.users--
	fd := n.descriptor.takeIfIdle()
	d.mu.Unlock()
	closeFD(fd)
}

// Pin keeps a descriptor that is in use until the node is dropped, unless they are scarce.
func (d *Descriptors) Pin(n *Node) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !n.descriptor.pinned && d.spare > d.pool/2 {
		n.descriptor.pinned = true
		d.spare--
	}
}

// countPinned counts a descriptor that a predecessor has pinned.
func (d *Descriptors) countPinned() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.spare--
}

// Drop closes the descriptors of nodes that are no longer needed.
func (d *Descriptors) Drop(nodes ...*Node) {
	for _, n := range nodes {
		own := &n.descriptor
		d.mu.Lock()
		if own.slot != 0 {
			d.ring[own.slot-1] = nil
			own.slot = 0
		}
		if own.pinned {
			d.spare++
			own.pinned = false
		}
		fd := own.takeIfIdle()
		d.mu.Unlock()
		closeFD(fd)
	}
}

// closeFD runs outside the lock: the last close of a deleted file frees its blocks.
func closeFD(fd int) {
	if fd >= 0 {
		unix.Close(fd)
	}
}

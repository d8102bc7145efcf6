package mount

import (
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/tree"
)

const maxCachedFDs = 512

// cachedFD is a node's O_PATH descriptor, guarded by the fdCache.
type cachedFD struct {
	fd     int
	users  int
	open   bool
	recent bool
	slot   int  // its place in the ring, from 1; 0 if it is not there
	pinned bool // the file is deleted, so nothing else keeps it for the kernel
}

// fdCache bounds the server's descriptors. Nodes get theirs on demand, and users'
// open files cannot take those that the log needs.
type fdCache struct {
	tree *tree.Tree

	mu    sync.Mutex
	ring  []*node
	hand  int
	pool  int            // how many may be held for users
	spare int            // how many more
	held  map[uint32]int // by uid
}

func (c *fdCache) init(t *tree.Tree, limit int) {
	c.tree, c.ring = t, make([]*node, min(limit/8, maxCachedFDs))
	c.pool, c.held = limit-len(c.ring)-min(limit/3, 1024), map[uint32]int{}
	c.spare = c.pool
}

// reserve counts a descriptor that is to be held for a user. Whoever is not root leaves
// the others a quarter of what it holds.
func (c *fdCache) reserve(uid uint32) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.spare <= 0 || (uid != 0 && c.spare <= max(c.held[uid]/4, c.pool/32)) {
		return syscall.ENFILE
	}
	c.spare--
	c.held[uid]++
	return nil
}

// count is reserve for a descriptor that is open already, and so cannot be refused.
func (c *fdCache) count(uid uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.spare--
	c.held[uid]++
}

func (c *fdCache) unreserve(uid uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.spare++
	if c.held[uid]--; c.held[uid] == 0 {
		delete(c.held, uid)
	}
}

// Crowded reports whether users hold nearly all the files open that the server can.
func (fs *FS) Crowded() bool {
	fs.fds.mu.Lock()
	defer fs.fds.mu.Unlock()
	return fs.fds.spare <= fs.fds.pool/4
}

// get returns a node's descriptor, to be given back with put. The thread must have
// the server's credentials.
func (c *fdCache) get(n *node) (int, error) {
	e := &n.cached
	c.mu.Lock()
	if e.open {
		defer c.mu.Unlock()
		e.users, e.recent = e.users+1, true
		return e.fd, nil
	}
	c.mu.Unlock()
	fd, err := c.tree.Open(n.fid, unix.O_PATH)
	if err != nil {
		return -1, err
	}
	c.mu.Lock()
	unneeded := fd
	if e.users++; !e.open {
		e.fd, e.open = fd, true
		unneeded = c.admit(n)
	}
	fd = e.fd
	c.mu.Unlock()
	closeFD(unneeded)
	return fd, nil
}

// admit gives a node a slot, and returns the descriptor to close for it, or -1.
func (c *fdCache) admit(n *node) int {
	for ; ; c.hand = (c.hand + 1) % len(c.ring) {
		old := c.ring[c.hand]
		if old != nil && old.cached.recent {
			old.cached.recent = false
			continue
		}
		c.ring[c.hand], n.cached.slot = n, c.hand+1
		c.hand = (c.hand + 1) % len(c.ring)
		if old == nil {
			return -1
		}
		old.cached.slot = 0
		return old.cached.takeIfIdle()
	}
}

func (e *cachedFD) takeIfIdle() int {
	if !e.open || e.users > 0 || e.slot != 0 || e.pinned {
		return -1
	}
	e.open = false
	return e.fd
}

func (c *fdCache) put(n *node) {
	c.mu.Lock()
	n.cached.users--
	fd := n.cached.takeIfIdle()
	c.mu.Unlock()
	closeFD(fd)
}

// pin keeps a descriptor that is in use until the node is dropped.
func (c *fdCache) pin(n *node) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !n.cached.pinned && c.spare > c.pool/2 {
		n.cached.pinned = true
		c.spare--
	}
}

// drop closes the descriptors of nodes that are no longer needed.
func (c *fdCache) drop(nodes ...*node) {
	for _, n := range nodes {
		e := &n.cached
		c.mu.Lock()
		if e.slot != 0 {
			c.ring[e.slot-1] = nil
		}
		if e.pinned {
			c.spare++
		}
		e.slot, e.pinned = 0, false
		fd := e.takeIfIdle()
		c.mu.Unlock()
		closeFD(fd)
	}
}

// closeFD runs outside the lock: the last close of a deleted file frees its blocks.
func closeFD(fd int) {
	if fd >= 0 {
		unix.Close(fd)
	}
}

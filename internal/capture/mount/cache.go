package mount

import (
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/capture/mount/access"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	// While every change passes through the mount, what the kernel caches stays true.
	coveredCacheTime = 24 * time.Hour
	exposedCacheTime = time.Second
)

// kernelCache decides what the kernel may keep of names, attributes and pages, and puts that
// into replies.
type kernelCache struct {
	device                  *fusedev.Device
	audit, exposed, replica bool
	// bypassed says that somebody can change the files around the mount.
	bypassed atomic.Bool
}

// timeout returns how long the kernel may keep a name.
func (k *kernelCache) timeout() time.Duration {
	if k.replica || k.bypassed.Load() {
		return 0
	}
	if k.exposed {
		return exposedCacheTime
	}
	return coveredCacheTime
}

// attrTimeout returns how long the kernel may keep a node's attributes.
func (k *kernelCache) attrTimeout(n *nodes.Node) time.Duration {
	if n.AwaitedReads.Load() > 0 {
		return 0
	}
	return k.timeout()
}

// keepsMissingNames reports whether the kernel may remember that a name does not exist.
func (k *kernelCache) keepsMissingNames() bool { return !k.audit && !k.exposed }

// keepsContents reports whether a file's cached pages, or a directory's listing, outlast an open.
func (k *kernelCache) keepsContents(n *nodes.Node) bool {
	return k.timeout() == coveredCacheTime && !n.StalePages.Load()
}

// openFlags decides how the kernel caches a file that is being opened.
//
// The page cache is kept out of the way where it would only copy what is written, or would
// hide a read that is to be recorded. Before Linux 6.6 that cannot be done: such a file could
// not be mapped shared, which breaks SQLite, and its writes would not reach the pages that
// other files have cached. Every file is cached there, and the kernel is made to tell of a
// read by other means:
//
//   - The cached pages are dropped at the open, so that a mapping has to ask for them.
//   - The attributes are not cached until the file has been read. The kernel asks for
//     them, and names the open file, before it takes anything from the cache.
func (k *kernelCache) openFlags(f *nodes.File, recordsRead bool) uint32 {
	canBypassPages := kernel.Has(kernel.FUSEDirectMmap)
	mustAsk := recordsRead || f.AppendOnly || k.replica
	if canBypassPages && (mustAsk || f.IsWriteOnly() || k.bypassed.Load()) {
		f.Direct = true
		return fuse.FOPEN_DIRECT_IO
	}
	if recordsRead {
		f.AwaitRead()
		k.dropAttrs(f.Node)
	}
	if !mustAsk && k.keepsContents(f.Node) {
		return fuse.FOPEN_KEEP_CACHE
	}
	return 0
}

func (k *kernelCache) dropAttrs(n *nodes.Node) {
	_ = k.device.InvalidateAttrs(n.ID) // It fails only once the mount is gone.
}

// dropSetID follows an operation that may have cleared the set-id bits of this mode, and whose
// reply has no attributes. The kernel would go on honouring the bits.
func (k *kernelCache) dropSetID(n *nodes.Node, mode uint32) {
	if mode&access.SetID != 0 {
		k.dropAttrs(n)
	}
}

// expireAllNames makes every cached name stale, and reports whether the kernel could do that.
func expireAllNames(device *fusedev.Device) bool {
	return kernel.Has(kernel.FUSEExpireNames) && device.InvalidateAllEntries() == nil
}

// replyAttr fills in a reply that has a node's attributes.
func (k *kernelCache) replyAttr(n *nodes.Node, st *unix.Stat_t, out *fuse.AttrOut) {
	convertAttr(n, st, &out.Attr)
	out.SetTimeout(k.attrTimeout(n))
}

// replyCurrentAttr is replyAttr with the attributes that a descriptor has now.
func (k *kernelCache) replyCurrentAttr(n *nodes.Node, fd int, out *fuse.AttrOut) error {
	var st unix.Stat_t
	err := unix.Fstat(fd, &st)
	k.replyAttr(n, &st, out)
	return err
}

// replyNode fills in a reply that gives the kernel a node.
func (k *kernelCache) replyNode(n *nodes.Node, f *tree.File, out *fuse.EntryOut) {
	out.NodeId = n.ID
	out.Generation = uint64(n.Generation)
	convertAttr(n, &f.Stat_t, &out.Attr)
	out.SetAttrTimeout(k.attrTimeout(n))
}

// replyEntry is replyNode for a reply that also gives the node a name.
func (k *kernelCache) replyEntry(n *nodes.Node, f *tree.File, out *fuse.EntryOut) {
	k.replyNode(n, f, out)
	// Only a lookup tells by which of several names a file is reached.
	if !k.audit && !n.Linked.Load() {
		out.SetEntryTimeout(k.timeout())
		n.NameCached.Store(true)
	}
}

func convertAttr(n *nodes.Node, st *unix.Stat_t, attr *fuse.Attr) {
	attr.FromStat((*syscall.Stat_t)(unsafe.Pointer(st)))
	attr.Nlink = n.VisibleLinks(attr.Nlink)
}

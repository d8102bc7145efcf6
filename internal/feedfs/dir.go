package feedfs

import (
	"cmp"
	"log/slog"
	"slices"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
)

// fileSystem is shared by all workers. It leaves every timeout at zero, so the
// kernel caches nothing.
type fileSystem struct {
	fuse.RawFileSystem // answers ENOSYS to the requests that have no handler

	feeds   Feeds
	dev     *fusedev.Device
	log     *slog.Logger
	mounted format.Time

	mu      sync.Mutex // guards the rest; it is taken before a reader's
	nodes   map[uint64]node
	readers map[uint64]*reader
	lastFh  uint64
}

var _ fusedev.Poller = (*fileSystem)(nil)

// A node is a feed that the kernel knows. It outlives the feed, so that fstat
// still works on an open file.
type node struct {
	feed    Feed
	lookups uint64
}

// firstNode is above the root's id and the offsets of "." and "..", so a node
// id serves as inode number and directory offset too.
const firstNode = 3

func (f Feed) nodeID() uint64 { return firstNode + f.ID }

func (f Feed) attr() fuse.Attr {
	return withTimes(f.Created, fuse.Attr{
		Ino:     f.nodeID(),
		Mode:    unix.S_IFREG | 0o400,
		Nlink:   1,
		Owner:   fuse.Owner{Uid: f.Owner},
		Blksize: format.MaxEntrySize, // Programs size their buffers by this, and it holds any entry.
	})
}

func withTimes(when format.Time, attr fuse.Attr) fuse.Attr {
	t := when.UTC()
	attr.SetTimes(&t, &t, &t)
	return attr
}

func (fs *fileSystem) feedAt(nodeID uint64) (Feed, bool) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n, ok := fs.nodes[nodeID]
	return n.feed, ok
}

func (fs *fileSystem) Lookup(_ <-chan struct{}, _ *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	feed, ok := fs.feeds.Lookup(name)
	if !ok {
		return fuse.ENOENT
	}
	out.NodeId = feed.nodeID()
	out.Attr = feed.attr()
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.nodes[out.NodeId] = node{feed: feed, lookups: fs.nodes[out.NodeId].lookups + 1}
	return fuse.OK
}

func (fs *fileSystem) Forget(nodeID, lookups uint64) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if n := fs.nodes[nodeID]; n.lookups > lookups {
		n.lookups -= lookups
		fs.nodes[nodeID] = n
	} else {
		delete(fs.nodes, nodeID)
	}
}

func (fs *fileSystem) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	if in.NodeId == fuse.FUSE_ROOT_ID {
		out.Attr = withTimes(fs.mounted, fuse.Attr{Ino: fuse.FUSE_ROOT_ID, Mode: unix.S_IFDIR | 0o755, Nlink: 2})
		return fuse.OK
	}
	feed, ok := fs.feedAt(in.NodeId)
	if !ok {
		return fuse.ENOENT
	}
	out.Attr = feed.attr()
	return fuse.OK
}

// OpenDir must succeed: after ENOSYS the kernel would cache listings.
func (fs *fileSystem) OpenDir(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status {
	return fuse.OK
}

func (fs *fileSystem) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	entries := []fuse.DirEntry{
		{Name: ".", Mode: unix.S_IFDIR, Ino: fuse.FUSE_ROOT_ID, Off: 1},
		{Name: "..", Mode: unix.S_IFDIR, Ino: fuse.FUSE_ROOT_ID, Off: 2},
	}
	for _, feed := range fs.feeds.List() {
		entries = append(entries, fuse.DirEntry{Name: feed.Name, Mode: unix.S_IFREG, Ino: feed.nodeID(), Off: feed.nodeID()})
	}
	slices.SortFunc(entries, func(a, b fuse.DirEntry) int { return cmp.Compare(a.Off, b.Off) })
	for _, entry := range entries {
		if entry.Off > in.Offset && !out.AddDirEntry(entry) {
			break
		}
	}
	return fuse.OK
}

func (fs *fileSystem) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	*out = fuse.StatfsOut{Bsize: 4096, Frsize: 4096, NameLen: unix.NAME_MAX}
	return fuse.OK
}

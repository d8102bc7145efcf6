package mount

// Through the mount, .lustre is not the state directory but a made-up one, which
// holds only the link to the feed files.

import (
	"math"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	reservedDirID = fuse.FUSE_ROOT_ID + 1 + iota
	feedLinkID
	lastReservedID = feedLinkID
)

func isReserved(id uint64) bool { return id == reservedDirID || id == feedLinkID }

func reservedIno(id uint64) uint64 { return math.MaxInt64 - id }

func (fs *FS) reservedAttr(id uint64) fuse.Attr {
	attr := fuse.Attr{Ino: reservedIno(id), Mode: unix.S_IFDIR | 0o555, Nlink: 2}
	if id == feedLinkID {
		attr.Mode, attr.Nlink, attr.Size = unix.S_IFLNK|0o777, 1, uint64(len(fs.FeedDir))
	}
	attr.SetTimes(&fs.started, &fs.started, &fs.started)
	return attr
}

func (fs *FS) describeReserved(id uint64, out *fuse.EntryOut) {
	out.NodeId, out.Attr = id, fs.reservedAttr(id)
}

func (fs *FS) lookupReserved(text string, out *fuse.EntryOut) fuse.Status {
	if text != format.FeedDirName {
		return fuse.ENOENT
	}
	fs.describeReserved(feedLinkID, out)
	return fuse.OK
}

func (fs *FS) reservedEntries() []tree.Dirent {
	return []tree.Dirent{
		{Ino: reservedIno(reservedDirID), Next: 1, Type: unix.DT_DIR, Name: "."},
		{Ino: fs.Tree.Root.Seq, Next: 2, Type: unix.DT_DIR, Name: ".."},
		{Ino: reservedIno(feedLinkID), Next: 3, Type: unix.DT_LNK, Name: format.FeedDirName},
	}
}

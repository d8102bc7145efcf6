package mount

import (
	"math"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	reservedDirID = nodes.LastReservedID - 1
	feedLinkID    = nodes.LastReservedID
)

// reservedDir is .lustre as users see it. That is not the state directory but a made-up one,
// which holds only the link to the feed files.
type reservedDir struct {
	feedDir   string
	rootInode uint64
	created   time.Time
}

func isReserved(id uint64) bool { return id == reservedDirID || id == feedLinkID }

func reservedInode(id uint64) uint64 { return math.MaxInt64 - id }

func (r *reservedDir) attr(id uint64) fuse.Attr {
	attr := fuse.Attr{Ino: reservedInode(id), Mode: unix.S_IFDIR | 0o555, Nlink: 2}
	if id == feedLinkID {
		attr = fuse.Attr{Ino: reservedInode(id), Mode: unix.S_IFLNK | 0o777, Nlink: 1, Size: uint64(len(r.feedDir))}
	}
	attr.SetTimes(&r.created, &r.created, &r.created)
	return attr
}

func (r *reservedDir) statx(id uint64) fuse.Statx {
	attr := r.attr(id)
	at := fuse.SxTime{Sec: attr.Mtime, Nsec: attr.Mtimensec}
	return fuse.Statx{
		Mask: unix.STATX_BASIC_STATS, Ino: attr.Ino, Mode: uint16(attr.Mode), Nlink: attr.Nlink, Size: attr.Size,
		Atime: at, Mtime: at, Ctime: at,
	}
}

func (r *reservedDir) replyEntry(id uint64, out *fuse.EntryOut) {
	out.NodeId = id
	out.Attr = r.attr(id)
}

func (r *reservedDir) lookup(text string, out *fuse.EntryOut) error {
	if text != format.FeedDirName {
		return syscall.ENOENT
	}
	r.replyEntry(feedLinkID, out)
	return nil
}

func (r *reservedDir) entries() []tree.Dirent {
	return []tree.Dirent{
		{Ino: reservedInode(reservedDirID), Next: 1, Type: unix.DT_DIR, Name: "."},
		{Ino: r.rootInode, Next: 2, Type: unix.DT_DIR, Name: ".."},
		{Ino: reservedInode(feedLinkID), Next: 3, Type: unix.DT_LNK, Name: format.FeedDirName},
	}
}

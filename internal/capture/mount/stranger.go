package mount

// A request names its sender's uid and gid, and no other groups. With Audit they are read
// from /proc, which fails when the kernel acts with borrowed credentials, as its NFS server
// and overlayfs do, and for a process outside the server's pid namespace. Such a stranger
// is tried with no groups. That could give it more than a plain directory does, where a
// group has fewer rights than everyone else, so there it gets nothing.

import (
	"encoding/binary"
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/process"
	"github.com/llfeed/llfeed/internal/tree"
)

// sender is who has sent the request that a worker is handling.
type sender struct {
	creds    process.Credentials
	standing process.Standing
	// shutOut makes every operation that is tried for the request fail with EACCES.
	shutOut bool
}

// withFor is with for a request that depends on its caller's rights to the node.
func (w *worker) withFor(c fuse.Caller, id uint64, use func(n *node, fd int) error) error {
	if !w.Audit {
		return w.with(id, use)
	}
	if w.sender == nil { // A rename and a link come here twice.
		w.current = sender{}
		w.current.creds, w.current.standing = process.Lookup(c.Pid, c.Uid, c.Gid)
		w.sender = &w.current
		defer func() { w.sender = nil }()
	}
	return w.with(id, func(n *node, fd int) error {
		w.judgeSender(fd)
		return use(n, fd)
	})
}

// judgeSender shuts the sender out if its unknown groups could keep it from a file.
func (w *worker) judgeSender(fd int) {
	s := w.sender
	switch {
	case s == nil || s.standing == process.Known:
	case s.standing == process.NFSServer: // Wrong refusals would be the rule, so all are refused.
		s.shutOut = true
	case !s.shutOut:
		s.shutOut = someGroupHasLess(fd, s.creds.UID, w.scratch)
	}
}

// judgeMover is judgeSender for the files of a rename between directories, any of which may
// be nil. Moving a directory takes the right to write it.
func (w *worker) judgeMover(files ...*child) {
	if w.sender == nil || w.sender.standing == process.Known {
		return
	}
	for _, c := range files {
		if c != nil && c.IsDir() {
			_ = w.Tree.With(c.FID, func(fd int) error { // If it is gone, so is the need to judge.
				w.judgeSender(fd)
				return nil
			})
		}
	}
}

func someGroupHasLess(fd int, uid uint32, scratch []byte) bool {
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil {
		return true
	}
	if st.Uid == uid {
		return false
	}
	size, err := unix.Getxattr(tree.FDPath(fd), accessACL, scratch)
	if errors.Is(err, syscall.ENODATA) || errors.Is(err, syscall.EOPNOTSUPP) {
		return groupHasLess(st.Mode, nil, uid)
	}
	return err != nil || groupHasLess(st.Mode, scratch[:size], uid)
}

// groupHasLess reports whether a user who does not own a file could lose a right to it by
// being in some group. acl is the file's POSIX ACL as an extended attribute, or nil.
func groupHasLess(mode uint32, acl []byte, uid uint32) bool {
	const (
		headerSize, entrySize             = 4, 8
		tagUser, tagOwningGroup, tagGroup = 0x02, 0x04, 0x08
	)
	// With an ACL, the mode's group bits are the mask that limits all groups.
	groupBits, others := mode>>3&7, mode&7
	less := others&^groupBits != 0
	for entries := acl[min(headerSize, len(acl)):]; len(entries) >= entrySize; entries = entries[entrySize:] {
		tag := binary.LittleEndian.Uint16(entries)
		rights := uint32(binary.LittleEndian.Uint16(entries[2:]))
		// An entry for the user decides alone, unless an empty mask makes the kernel ignore the ACL.
		if tag == tagUser && binary.LittleEndian.Uint32(entries[4:]) == uid && groupBits != 0 {
			return false
		}
		if (tag == tagOwningGroup || tag == tagGroup) && others&^rights != 0 {
			less = true
		}
	}
	return less
}

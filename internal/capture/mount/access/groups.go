package access

// A request names its sender's uid and gid, and no other groups. With audit they are read
// from /proc, which fails when the kernel acts with borrowed credentials, as its NFS server
// and overlayfs do, and for a process outside the server's pid namespace. Such a sender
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

// ACLName is the extended attribute that holds a file's POSIX ACL.
const ACLName = "system.posix_acl_access"

// sender is who has sent the request that is being handled. It is zero without audit.
type sender struct {
	identified bool
	creds      process.Credentials
	standing   process.Standing
	// refused makes every operation that is tried for the request fail with EACCES.
	refused bool
}

// BeginRequest looks a request's sender up, if there is audit and that has not been done. It
// reports whether it has, in which case EndRequest must follow.
func (p *Proxy) BeginRequest(c fuse.Caller) bool {
	if !p.audit || p.sender.identified {
		return false
	}
	creds, standing := process.Lookup(c.Pid, c.Uid, c.Gid)
	p.sender = sender{identified: true, creds: creds, standing: standing}
	return true
}

// EndRequest forgets the sender.
func (p *Proxy) EndRequest() { p.sender = sender{} }

// GroupsUnknown reports whether the sender has to be judged for each file that it uses.
func (p *Proxy) GroupsUnknown() bool {
	return p.sender.identified && p.sender.standing != process.Known
}

// JudgeSender refuses the rest of the request if the sender's unknown groups could keep it from a file.
func (p *Proxy) JudgeSender(fd int) {
	if !p.GroupsUnknown() || p.sender.refused {
		return
	}
	// For the NFS server wrong refusals would be the rule, so all of its requests are refused.
	p.sender.refused = p.sender.standing == process.NFSServer || someGroupHasLess(fd, p.sender.creds.UID, p.scratch)
}

func someGroupHasLess(fd int, uid uint32, scratch []byte) bool {
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil {
		return true
	}
	if st.Uid == uid {
		return false
	}
	size, err := unix.Getxattr(tree.FDPath(fd), ACLName, scratch)
	if errors.Is(err, syscall.ENODATA) || errors.Is(err, syscall.EOPNOTSUPP) {
		return groupHasLess(st.Mode, nil, uid)
	}
	return err != nil || groupHasLess(st.Mode, scratch[:size], uid)
}

// groupHasLess reports whether a user who does not own a file could lose a right to it by
// being in some group. acl is the file's POSIX ACL as an extended attribute, or nil.
func groupHasLess(mode uint32, acl []byte, uid uint32) bool {
	const (
		headerSize = 4
		entrySize  = 8

		tagUser        = 0x02
		tagOwningGroup = 0x04
		tagGroup       = 0x08
	)
	// With an ACL, the mode's group bits are the mask that limits all groups.
	groupBits := mode >> 3 & 7
	others := mode & 7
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

package nodes

// A file handle, such as an NFS client keeps, holds a node's id and generation. The kernel
// may come back with it after it has forgotten the node, or to another server, and then
// tells only the id. So the id is made from the FID:
//
//	0 | 31 bits of inode number | 32 bits of generation   the whole FID
//	1 | 47 bits of inode number | 16 bits of generation   the file system knows the rest
//	0 | 31 zeros                | a count                 the root, .lustre, and spare ids
//
// A node gets a spare id if its own is still taken, as by a deleted directory that a
// rollback has brought back while someone sits in it. A handle with a spare id lasts only as
// long as the node. Its generation is random, so that it never fits a later one.

import (
	"math"
	"math/rand/v2"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// LastReservedID ends the ids after the root's that no node gets. The mount gives them to the
// files that it makes up.
const LastReservedID = fuse.FUSE_ROOT_ID + 2

const (
	wideID       = 1 << 63
	narrowInodes = 1 << 31
	// wideInodes leaves out the last number, which would allow the id 2^64-1.
	wideInodes = 1<<47 - 1
)

// ownID returns the id that is made from a FID, or 0 if it does not fit one.
func ownID(fid format.FID) uint64 {
	switch {
	case fid.Seq == 0 || fid.Seq >= wideInodes:
		return 0
	case fid.Seq < narrowInodes:
		return fid.Seq<<32 | uint64(fid.OID)
	}
	return wideID | fid.Seq<<16 | uint64(uint16(fid.OID))
}

// FIDOf returns the file that an id was made from. It gives ESTALE for an id that no file can have.
func FIDOf(t *tree.Tree, id uint64) (format.FID, error) {
	if id <= math.MaxUint32 {
		return format.FID{}, syscall.ESTALE
	}
	if id&wideID == 0 {
		return format.FID{Seq: id >> 32, OID: uint32(id)}, nil
	}
	fid, err := t.FIDOfInode(id &^ wideID >> 16)
	if err == nil && ownID(fid) != id {
		err = syscall.ESTALE
	}
	return fid, err
}

// The methods below need the table's lock.

// byFID returns a file's node, or nil.
func (t *Table) byFID(fid format.FID) *Node {
	if n := t.displaced[fid]; n != nil {
		return n
	}
	if n := t.byID[ownID(fid)]; n != nil && n.FID == fid && !n.disowned {
		return n
	}
	return nil
}

// assignID gives a new node its id and generation.
func (t *Table) assignID(n *Node) {
	n.ID = ownID(n.FID)
	n.Generation = n.FID.OID
	for n.ID == 0 || t.byID[n.ID] != nil {
		t.lastSpareID++
		if t.lastSpareID <= LastReservedID || t.lastSpareID > math.MaxUint32 {
			t.lastSpareID = LastReservedID + 1
		}
		n.ID = t.lastSpareID
		// The generation is never 0, which the handles of earlier releases have.
		n.Generation = rand.Uint32() | 1
	}
}

// insert adds a node that has its id.
func (t *Table) insert(n *Node) {
	t.byID[n.ID] = n
	if n.ID != ownID(n.FID) && !n.disowned {
		t.displaced[n.FID] = n
	}
}

// unlist takes a node's FID from it, so that the next lookup makes another node.
func (t *Table) unlist(n *Node) {
	n.disowned = true
	if t.displaced[n.FID] == n {
		delete(t.displaced, n.FID)
	}
}

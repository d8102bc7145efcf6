package wire

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/store"
)

// Side is one of the two ends of a link.
type Side uint32

// The values are part of each FileID.
const (
	Master  Side = 0
	Replica Side = 1
)

// FileID is what both sides call a file: the FID that it has on the side where it was made,
// with that Side as Ver.
type FileID format.FID

// TopID is the FileID of the top directory, which each side has made for itself.
var TopID = FileID{OID: 1}

// IDOf decodes a FileID. An absent one is zero.
func IDOf(x *rpc.FID) FileID { return FileID(x.Value()) }

// IsZero reports whether id stands for no file.
func (id FileID) IsZero() bool { return id == FileID{} }

// Valid reports whether id could be that of a file below the top directory.
func (id FileID) Valid() bool { return id.Seq != 0 && Side(id.Ver) <= Replica }

// Message encodes id.
func (id FileID) Message() *rpc.FID {
	if id.IsZero() {
		return nil
	}
	return rpc.NewFID(format.FID(id))
}

// IDs translates between this volume's FIDs and the FileIDs of one link.
type IDs struct {
	Root format.FID
	Side Side   // which end this volume is
	Peer uint32 // the link's number in Pairs
	// Pairs has the files that were made on the other side. It is nil if there can be none.
	Pairs *store.Pairs
}

// Of returns the FileID of a file here.
func (t *IDs) Of(fid format.FID) FileID {
	if fid.IsZero() {
		return FileID{}
	}
	if fid == t.Root {
		return TopID
	}
	if theirs := t.theirs(fid); !theirs.IsZero() {
		return FileID(theirs)
	}
	return FileID{Seq: fid.Seq, OID: fid.OID, Ver: uint32(t.Side)}
}

// Local returns the file that an id stands for, or zero. The peer may have made the id up,
// so that can be any file of the file system.
func (t *IDs) Local(id FileID) format.FID {
	if id == TopID {
		return t.Root
	}
	if t.Pairs != nil {
		if ours := t.Pairs.Ours(t.Peer, format.FID(id)); !ours.IsZero() {
			return ours
		}
	}
	own := format.FID{Seq: id.Seq, OID: id.OID}
	if Side(id.Ver) == t.Side && t.Of(own) == id {
		return own
	}
	return format.FID{}
}

// MadeHere reports whether id calls a file by the FID that it has on this side.
func (t *IDs) MadeHere(id FileID, fid format.FID) bool {
	return id == TopID || id == FileID{Seq: fid.Seq, OID: fid.OID, Ver: uint32(t.Side)}
}

// FromPeer reports whether a file here was made on the other side.
func (t *IDs) FromPeer(fid format.FID) bool { return !t.theirs(fid).IsZero() }

func (t *IDs) theirs(fid format.FID) format.FID {
	if t.Pairs == nil {
		return format.FID{}
	}
	return t.Pairs.Theirs(t.Peer, fid)
}

// Remember stores which new files here stand for which of the other side's.
func (t *IDs) Remember(pairs []store.Pair) error { return t.Pairs.Update(t.Peer, pairs, nil) }

// Forget drops what is stored of files that have been deleted here.
func (t *IDs) Forget(deleted []format.FID) error { return t.Pairs.Update(t.Peer, nil, deleted) }

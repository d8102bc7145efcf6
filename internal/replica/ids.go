package replica

import (
	"fmt"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/store"
)

// fileID is what both sides call a file: its FID where it was made, with that side as Ver.
type fileID format.FID

const replicaSide = 1

var topID = fileID{OID: 1}

func idOf(x *rpc.FID) fileID { return fileID(x.Value()) }

func (id fileID) isZero() bool { return id == fileID{} }

func (id fileID) message() *rpc.FID {
	if id.isZero() {
		return nil
	}
	return rpc.NewFID(format.FID(id))
}

func (id fileID) stageName() string { return fmt.Sprintf("%x.%x.%x", id.Seq, id.OID, id.Ver) }

// ids translates between FIDs here and fileIDs.
type ids struct {
	root  format.FID
	side  uint32
	peer  uint32
	pairs *store.Pairs // nil if no file ever comes from the other side
}

func (t *ids) of(fid format.FID) fileID {
	switch {
	case fid.IsZero():
		return fileID{}
	case fid == t.root:
		return topID
	case t.pairs != nil:
		if theirs := t.pairs.Theirs(t.peer, fid); !theirs.IsZero() {
			return fileID(theirs)
		}
	}
	return fileID{Seq: fid.Seq, OID: fid.OID, Ver: t.side}
}

// local returns the file that an id stands for, or zero. The peer may have made the id
// up, so that can be any file of the file system.
func (t *ids) local(id fileID) format.FID {
	if id == topID {
		return t.root
	}
	if t.pairs != nil {
		if ours := t.pairs.Ours(t.peer, format.FID(id)); !ours.IsZero() {
			return ours
		}
	}
	if own := (format.FID{Seq: id.Seq, OID: id.OID}); id.Ver == t.side && t.of(own) == id {
		return own
	}
	return format.FID{}
}

package replica

import (
	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/replica/cursor"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// glimpser answers a replica that asks about one file or name: whether changes to it are pending,
// and what its size is now. It tells of nothing outside the replica's fileset.
type glimpser struct {
	link    *link
	tree    *tree.Tree
	cursors *cursor.Table
	mount   capture.SharedFiles
	// serial numbers the answers that have a size. It is used only while the backlog is read.
	serial uint64
}

func (g *glimpser) answer(req *rpc.GlimpseRequest) (*rpc.GlimpseReply, error) {
	ids := g.link.ids
	fid := ids.Local(wire.IDOf(req.GetId()))
	name := tree.Link{Parent: ids.Local(wire.IDOf(req.GetDir())), Name: string(req.GetName())}
	reply := &rpc.GlimpseReply{}
	err := g.link.backlog.read(func(changes *snapshot.Changes) {
		confirmed := g.cursors.Follower(g.link.id).Confirmed
		unknown := !changes.Complete() || confirmed.Shape == 0
		reply.Pending = unknown || g.nameChanged(changes, name) || g.dirMoved(changes, name.Parent)
		if !fid.IsZero() {
			g.describeFile(changes, fid, reply)
		}
	})
	return reply, err
}

// nameChanged reports whether a name has passed to or from a file of the fileset.
func (g *glimpser) nameChanged(changes *snapshot.Changes, name tree.Link) bool {
	change := changes.Names[name]
	if change == nil {
		return false
	}
	now, _ := g.tree.StatLink(name) // The name may be free.
	if now.FID == change.Was {
		return false
	}
	place, err := g.tree.PlaceOfLink(name)
	if err != nil { // Its directory is gone too.
		return true
	}
	set := g.link.members.set
	return set.Contains(now.FID, place.Above) || set.Contains(change.Was, place.Above)
}

// dirMoved reports whether a directory or one above it has been renamed or removed.
func (g *glimpser) dirMoved(changes *snapshot.Changes, dir format.FID) bool {
	if len(changes.Names) == 0 {
		return false
	}
	for !dir.IsZero() && dir != g.tree.Root {
		link, err := g.tree.LinkOfDir(dir)
		if err != nil || g.tree.Parked(dir) {
			return changes.Files[dir] != nil
		}
		change := changes.Names[link]
		if change != nil && change.Was != dir && !change.Created {
			return true
		}
		dir = link.Parent
	}
	return false
}

// describeFile adds the size of a file that has changed, or is open for writing.
func (g *glimpser) describeFile(changes *snapshot.Changes, fid format.FID, reply *rpc.GlimpseReply) {
	epoch, open := g.mount.IOEpochOf(fid)
	change := changes.Files[fid]
	changed := change != nil && change.Own
	if !changed && !open {
		return
	}
	if !g.link.members.has(fid, tree.MostNames) {
		return
	}
	if changed {
		reply.Pending = true
	}
	f, err := g.tree.Stat(fid)
	if err != nil {
		return
	}
	g.serial++
	reply.Found = true
	reply.Open = open
	reply.IoEpoch = uint64(epoch)
	reply.Serial = g.serial
	reply.Size = f.Size
}

package replica

import (
	"sync"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

// backlog is the changes that the other side has yet to confirm. They are read only when
// someone asks.
type backlog struct {
	mu      sync.Mutex
	changes *undo.Changes
	serial  uint64 // of the last answer
}

func (b *backlog) reset() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.changes = nil
}

func (l *link) withBacklog(use func(*undo.Changes)) error {
	b := &l.backlog
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.changes == nil {
		_, confirmed := l.cfg.Undo.Cursors(l.id)
		b.changes = l.cfg.Undo.ChangesSince(l.id, confirmed)
	}
	if err := b.changes.ReadAll(); err != nil {
		b.changes = nil
		return err
	}
	use(b.changes)
	return nil
}

// glimpse tells a replica of one file or name, and of none outside its fileset.
func (l *link) glimpse(req *rpc.GlimpseRequest) (*rpc.GlimpseReply, error) {
	t, reply := l.cfg.Tree, &rpc.GlimpseReply{}
	fid, link := l.ids.local(idOf(req.GetId())), tree.Link{Parent: l.ids.local(idOf(req.GetDir())), Name: string(req.GetName())}
	return reply, l.withBacklog(func(changes *undo.Changes) {
		_, confirmed := l.cfg.Undo.Cursors(l.id)
		reply.Pending = !changes.Complete() || confirmed.Shape == 0
		if n := changes.Names[link]; n != nil {
			now, _ := t.StatLink(link) // It may be free.
			place, err := t.PlaceOfLink(link)
			reply.Pending = reply.Pending || (now.FID != n.Was && (err != nil || l.set.Contains(now.FID, place.Above) || l.set.Contains(n.Was, place.Above)))
		}
		reply.Pending = reply.Pending || l.hasMoved(changes, link.Parent)
		if fid.IsZero() {
			return
		}
		epoch, open := l.mount.IOEpochOf(fid)
		change := changes.Files[fid]
		changed := change != nil && change.Own
		if !changed && !open || !l.holdsNow(fid, tree.MostNames) {
			return
		}
		if f, err := t.Stat(fid); err == nil {
			l.backlog.serial++
			reply.Found, reply.Open, reply.IoEpoch, reply.Serial, reply.Size = true, open, uint64(epoch), l.backlog.serial, f.Size
		}
		reply.Pending = reply.Pending || changed
	})
}

// hasMoved reports whether a directory or one above it has been renamed or removed.
func (l *link) hasMoved(changes *undo.Changes, dir format.FID) bool {
	for len(changes.Names) > 0 && !dir.IsZero() && dir != l.cfg.Tree.Root {
		link, err := l.cfg.Tree.LinkOfDir(dir)
		if err != nil || l.cfg.Tree.Parked(dir) {
			return changes.Files[dir] != nil
		}
		if n := changes.Names[link]; n != nil && n.Was != dir && !n.Created {
			return true
		}
		dir = link.Parent
	}
	return false
}

// unsent sums up the net effect of a holder's backlog.
func (l *link) unsent() *rpc.Unsent {
	t, sum := l.cfg.Tree, &rpc.Unsent{}
	_ = l.withBacklog(func(changes *undo.Changes) { // Status tells of a damaged log.
		counted := map[format.FID]bool{}
		count := func(fid format.FID, bytes int64) {
			if !counted[fid] {
				counted[fid], sum.Files, sum.Bytes = true, sum.Files+1, sum.Bytes+uint64(bytes)
			}
		}
		for link, n := range changes.Names {
			now, err := t.StatLink(link)
			if f := changes.Files[now.FID]; err == nil && now.Mode&unix.S_IFMT == unix.S_IFREG && (n.Created || (f != nil && f.Born)) {
				count(now.FID, now.Size)
			}
		}
		for fid, change := range changes.Files {
			if f, err := t.Stat(fid); change.Own && err == nil && f.Nlink > 0 {
				var bytes int64
				for _, r := range change.Data(f.Size) {
					bytes += r.End - r.Start
				}
				count(fid, bytes)
			}
		}
		for link, n := range changes.Names {
			if now, _ := t.StatLink(link); now.FID != n.Was { // It may be free.
				for _, fid := range []format.FID{now.FID, n.Was} {
					if f := changes.Files[fid]; !fid.IsZero() && (fid == now.FID || f == nil || !f.Born) {
						count(fid, 0)
					}
				}
			}
		}
	})
	return sum
}

package replica

import (
	"context"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
)

const (
	// A master that has not answered in glimpseTime is left alone for slowTime.
	glimpseTime = 2 * time.Second
	slowTime    = 10 * time.Second
	// maxAwait is how long an open waits for a batch, before it gets the file as it is.
	maxAwait = time.Minute
)

// The flags of a size, as Lustre numbers them.
const (
	sizeStrict = 1 << iota
	sizeStale
	sizeLazy
)

// following returns the connection on which the master can be asked now, or nil.
func (m *Manager) following() (c *conn) {
	if l := m.master.Load(); l != nil {
		l.look(func() {
			if l.record.Permit.ID == 0 && l.problem == nil && !time.Now().Before(l.slow) && !l.progress.copying.Load() {
				c = l.conn
			}
		})
	}
	return c
}

func (m *Manager) Following() bool { return m.following() != nil }

func (c *conn) askAbout(id fileID, link tree.Link) *rpc.GlimpseReply {
	ctx, cancel := context.WithTimeout(c.ctx, glimpseTime)
	defer cancel()
	reply, err := c.client.Glimpse(ctx, &rpc.GlimpseRequest{
		Generation: uint64(c.generation), Id: id.message(), Dir: c.ids.of(link.Parent).message(), Name: []byte(link.Name),
	})
	if err != nil || reply.GetSize() < 0 {
		c.tell(func() {
			if c.conn == c {
				c.slow = time.Now().Add(slowTime)
			}
		})
		return nil
	}
	return reply
}

func (m *Manager) Await(fid format.FID, link tree.Link) {
	if c := m.following(); c != nil && c.askAbout(c.ids.of(fid), link).GetPending() {
		ctx, cancel := context.WithTimeout(c.ctx, maxAwait)
		defer cancel()
		_ = c.catchUp(ctx, false) // The file is then as it was at the last boundary.
	}
}

func (l *link) stale(fid format.FID) bool {
	return l.sizes.stale(func() fileID { return l.ids.of(fid) })
}

func (m *Manager) Stale(fid format.FID) bool {
	c := m.following()
	return c != nil && c.stale(fid)
}

func (m *Manager) Size(fid format.FID) (size int64, known bool) {
	c := m.following()
	if c == nil {
		return 0, false
	}
	id := c.ids.of(fid)
	if answer := c.askAbout(id, tree.Link{}); answer != nil {
		return c.sizes.learn(id, answer)
	}
	return 0, false
}

// SizeOf returns a file's size as this volume has it, and how far that can be trusted.
func (m *Manager) SizeOf(path string) (*rpc.SizeReply, error) {
	f, place, err := m.cfg.Tree.Resolve(path)
	if err != nil {
		return nil, err
	}
	_ = m.mount.Flush() // A close may be queued. Status tells of a full log.
	if m.Stale(f.FID) {
		m.Size(f.FID) // It may have been closed unchanged.
	}
	reply := &rpc.SizeReply{Size: f.Size, Blocks: f.Blocks, Flags: sizeStrict}
	for _, l := range m.all() {
		if flag := l.doubtsSize(&f, place); flag != 0 && reply.Flags != sizeStale {
			reply.Flags = flag
		}
	}
	if _, open := m.mount.IOEpochOf(f.FID); open {
		reply.Flags = sizeStale
	}
	return reply, nil
}

// doubtsSize returns 0 unless the other side may know better.
func (l *link) doubtsSize(f *tree.File, place tree.Place) uint32 {
	var theirs, inTouch bool
	l.look(func() {
		p := l.record.Permit
		if theirs, inTouch = p.lent() || (p.ID != 0 && l.cfg.Clock() < l.lease.until), l.conn != nil; l.toMaster {
			theirs = l.cfg.Clock() >= l.lease.until
		}
	})
	if l.toMaster {
		inTouch = l.Following()
	}
	switch {
	case !theirs || !l.covers(f.FID, place, !f.IsDir() && f.Nlink > 1):
		return 0
	case l.stale(f.FID) && (inTouch || !l.toMaster):
		return sizeStale
	case !inTouch:
		return sizeLazy
	}
	return 0
}

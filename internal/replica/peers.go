package replica

import (
	"context"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/replica/cursor"
	"github.com/llfeed/llfeed/internal/tree"
)

// maxAwait is how long an open waits for a batch, before it gets the file as it is.
const maxAwait = time.Minute

// Peers answers what the mount asks about the volumes that share its files. Its methods run
// inside the operations of users, and take no lock that is held while something is stored.
type Peers struct {
	links   *registry
	guard   *guard
	cursors *cursor.Table
}

var _ capture.Peers = (*Peers)(nil)

// Torn reports whether the tree has half of a batch, which could not be taken back.
func (p *Peers) Torn() bool { return p.cursors.Torn() }

// IsReplica reports whether the volume has a master.
func (p *Peers) IsReplica() bool { return p.links.master.Load() != nil }

// Guarding reports whether any change may be refused.
func (p *Peers) Guarding() bool { return p.links.master.Load() != nil || len(p.guard.all()) > 0 }

// Term returns a replica's latest term, whether or not that has ended. On any other volume it is 0.
func (p *Peers) Term() capture.Term {
	l := p.links.master.Load()
	if l == nil {
		return 0
	}
	return capture.Term(l.state.term())
}

// MayName gives EROFS unless the name at a place may pass between some files.
func (p *Peers) MayName(place tree.Place, files ...format.FID) error {
	if l := p.links.master.Load(); l != nil {
		_, err := l.state.mayWrite(place.Parent())
		return err
	}
	for _, loan := range p.guard.all() {
		for _, fid := range files {
			if loan.link.members.set.Contains(fid, place.Above) {
				return syscall.EROFS
			}
		}
	}
	return nil
}

// MayChange gives EROFS unless a file may be changed. linked says that it may have other names.
func (p *Peers) MayChange(fid format.FID, place tree.Place, linked bool) (capture.Term, error) {
	if l := p.links.master.Load(); l != nil {
		term, err := l.state.mayWrite(fid)
		return capture.Term(term), err
	}
	for _, loan := range p.guard.all() {
		if loan.covers(fid, place, linked) {
			return 0, syscall.EROFS
		}
	}
	return 0, nil
}

// following returns the client on which the master can be asked now, or nil.
func (p *Peers) following() *masterClient {
	l := p.links.master.Load()
	if l == nil || l.progress.Copying.Load() {
		return nil
	}
	return l.state.following()
}

// Following reports whether a master can be asked now.
func (p *Peers) Following() bool { return p.following() != nil }

// Await returns once the changes to a file, or to a name, have arrived. Either may be zero.
func (p *Peers) Await(fid format.FID, name tree.Link) {
	client := p.following()
	if client == nil {
		return
	}
	l := client.link
	if !client.glimpse(l.ids.Of(fid), name).GetPending() {
		return
	}
	ctx, cancel := context.WithTimeout(client.conn.Context(), maxAwait)
	defer cancel()
	_ = l.catchUp(ctx, false) // The file is then as it was at the last boundary.
}

// Stale reports whether Size may know better than the file.
func (p *Peers) Stale(fid format.FID) bool {
	client := p.following()
	return client != nil && client.link.isStale(fid)
}

// Size asks the master for a file's size.
func (p *Peers) Size(fid format.FID) (size int64, known bool) {
	client := p.following()
	if client == nil {
		return 0, false
	}
	l := client.link
	id := l.ids.Of(fid)
	answer := client.glimpse(id, tree.Link{})
	if answer == nil {
		return 0, false
	}
	return l.sizes.learn(id, answer)
}

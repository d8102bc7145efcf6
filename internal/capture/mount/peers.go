package mount

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/tree"
)

// Term numbers an unbroken time in which this volume held a permit. It is 0 outside of one.
type Term uint64

// Peers is what a mount asks about the volumes that share its files.
type Peers interface {
	// Guarding reports whether any change may be refused. It turns true only while the
	// log's operations are paused.
	Guarding() bool
	// MayName gives EROFS unless a name may pass from one file to another. Either may be zero.
	MayName(place tree.Place, files ...format.FID) error
	// MayChange gives EROFS unless a file may be changed.
	MayChange(fid format.FID, place tree.Place, linked bool) (Term, error)
	// Term returns the latest term, whether or not that has ended.
	Term() Term

	// Torn reports whether the tree has half of a batch, which could not be taken back.
	Torn() bool

	// Following reports whether a master can be asked now. The calls below wait for it.
	Following() bool
	// Await returns once the changes to a file, or to a name, have arrived. Either may be zero.
	Await(fid format.FID, link tree.Link)
	// Stale reports whether Size may know better than the file.
	Stale(fid format.FID) bool
	Size(fid format.FID) (size int64, known bool)
}

var errLapsed = format.Errorf(syscall.EIO, "the permit under which the file was opened has ended")

// peerGuard refuses the changes that only another volume may make now. Its answers hold while
// the caller has the log's gate.
type peerGuard struct {
	peers    Peers
	table    *nodes.Table
	events   *eventBuilder
	recorder *recorder
	// keepsAtime says that readers must not move the times that the master has sent.
	keepsAtime bool
}

// active reports whether any change may be refused.
func (g *peerGuard) active() bool { return g.peers.Guarding() }

// mayName judges the change of a name, and records a refusal.
func (g *peerGuard) mayName(t format.Type, c fuse.Caller, name changedName) error {
	if !g.active() {
		return nil
	}
	var before, after format.FID
	if name.child != nil {
		before = name.child.FID
	}
	if name.heir != nil {
		after = name.heir.FID
	}
	if err := g.peers.MayName(g.table.PlaceIn(name.dir, name.text), before, after); err != nil {
		return g.recorder.refuse(g.events.inDir(t, c, name.dir, name.text), err)
	}
	return nil
}

// mayChange judges a change to a file, and returns the term of the permit that allows it.
func (g *peerGuard) mayChange(n *nodes.Node, name *nodes.Name) (Term, error) {
	if !g.active() {
		return 0, nil
	}
	place, _ := g.table.PlaceOf(n, name)
	return g.peers.MayChange(n.FID, place, n.Linked.Load())
}

// mayWrite is mayChange for an open file, which must not outlast its permit.
func (g *peerGuard) mayWrite(f *nodes.File) error {
	term, err := g.mayChange(f.Node, f.Name)
	if term != Term(f.Term) && g.active() {
		return errLapsed
	}
	return err
}

// atimeFlag returns what to add to the flags with which a backing file is opened.
func (g *peerGuard) atimeFlag() int {
	if g.keepsAtime && g.active() {
		return unix.O_NOATIME
	}
	return 0
}

// MayName gives EROFS unless the volume's peers let a name pass from one file to another.
func (fs *FS) MayName(place tree.Place, files ...format.FID) error {
	return fs.cfg.Peers.MayName(place, files...)
}

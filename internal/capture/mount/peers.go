package mount

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/tree"
)

var errLapsed = format.Errorf(syscall.EIO, "the permit under which the file was opened has ended")

// peerGuard refuses the changes that only another volume may make now. Its answers hold while
// the caller has the log's gate.
type peerGuard struct {
	peers    capture.Peers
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
func (g *peerGuard) mayChange(n *nodes.Node, name *nodes.Name) (capture.Term, error) {
	if !g.active() {
		return 0, nil
	}
	place, _ := g.table.PlaceOf(n, name)
	return g.peers.MayChange(n.FID, place, n.Linked.Load())
}

// mayWrite is mayChange for an open file, which must not outlast its permit.
func (g *peerGuard) mayWrite(f *nodes.File) error {
	term, err := g.mayChange(f.Node, f.Name)
	if term != capture.Term(f.Term) && g.active() {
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

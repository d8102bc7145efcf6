package mount

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/nodes"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
	"github.com/llfeed/llfeed/internal/llog"
	"github.com/llfeed/llfeed/internal/mutate"
)

// recorder writes the entries that are not the outcome of a change to the tree: opens, reads,
// closes and refusals. The others are package mutate's.
type recorder struct {
	log     *changelog.Log
	mutator *mutate.Mutator
	events  *eventBuilder
	device  *fusedev.Device
}

// lock begins an operation on a node: it takes the log's gate, and then the node's lock.
func (r *recorder) lock(n *nodes.Node) {
	r.log.BeginOperation()
	n.Mu.Lock()
}

func (r *recorder) unlock(n *nodes.Node) {
	n.Mu.Unlock()
	r.log.EndOperation()
}

// record writes steps of an operation that can still be refused.
func (r *recorder) record(need llog.Need, steps ...changelog.Step) error {
	for _, step := range steps {
		if step.Event != nil || step.Settles != 0 {
			return r.log.Record(need, steps...)
		}
	}
	return nil
}

// finish records what has taken effect. If the log cannot take that, it refuses all further
// operations and recovery settles this one, so the caller still gets the true result.
func (r *recorder) finish(steps ...changelog.Step) { _ = r.record(llog.NeedVital, steps...) }

// finishApplied ends a user's operation. It ignores a failure, as finish does.
func finishApplied(applied *mutate.Applied) { _ = applied.Record() }

// refuse records a failure that had no intent, and returns it. It needs the log's gate.
func (r *recorder) refuse(ev *changelog.Event, err error) error { return r.mutator.Refuse(ev, 0, err) }

func (r *recorder) wantsRefusal(err error) bool { return err != nil && r.log.Wants(format.MaskErr) }

// refuseOn is refuse for a request about a node, which holds no lock. err may be nil.
func (r *recorder) refuseOn(t format.Type, c fuse.Caller, n *nodes.Node, err error) error {
	if !r.wantsRefusal(err) {
		return err
	}
	r.log.BeginOperation()
	defer r.log.EndOperation()
	return r.refuse(r.events.onNode(t, c, n), err)
}

// refuseIn is refuseOn for a request about a name in a directory.
func (r *recorder) refuseIn(t format.Type, c fuse.Caller, dir *nodes.Node, text string, err error) error {
	if !r.wantsRefusal(err) {
		return err
	}
	r.log.BeginOperation()
	defer r.log.EndOperation()
	return r.refuse(r.events.inDir(t, c, dir, text), err)
}

// refuseFile is refuseOn for a request about an open file.
func (r *recorder) refuseFile(t format.Type, f *nodes.File, err error) error {
	if !r.wantsRefusal(err) {
		return err
	}
	r.lock(f.Node)
	defer r.unlock(f.Node)
	return r.refuse(r.events.onFile(t, f, nil), err)
}

// sync makes a file durable, and with it all that has been recorded.
func (r *recorder) sync(fd int, dataOnly bool) error {
	r.device.Blocking()
	syncFile := unix.Fsync
	if dataOnly {
		syncFile = unix.Fdatasync
	}
	if err := syncFile(fd); err != nil {
		return err
	}
	if r.log.Wanted() == 0 {
		return nil
	}
	return r.log.Commit()
}

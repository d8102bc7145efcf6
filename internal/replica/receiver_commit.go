package replica

import (
	"fmt"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/cursor"
	"github.com/llfeed/llfeed/internal/replica/wire"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// minFilesToNest is how many new files make it worth holding off changes to feeds, so that they
// can be put together on the stage and enter the tree with few renames.
const minFilesToNest = 1000

// commit does what a batch was sent for: it compares it with the tree, applies it, or both.
func (r *receiver) commit(in *incoming) (err error) {
	if in.batch.Empty() {
		return r.cursors.SetReceipt(r.link.id, func(receipt *cursor.Receipt) {
			receipt.Expect = wire.PositionOf(in.begin.GetTo())
			receipt.Doubt = false
		})
	}
	purpose := in.begin.GetPurpose()
	if purpose != rpc.PeerMessage_Begin_APPLY {
		in.verdict, err = in.batch.Compare()
		if err != nil || purpose == rpc.PeerMessage_Begin_VERIFY {
			return err
		}
	}
	target, err := in.batch.Prepare()
	if err != nil {
		return err
	}
	worthNesting := in.batch.NewFiles() >= minFilesToNest && r.unobserved()
	if worthNesting && r.defining.TryLock() { // Waiting for it could deadlock with the removal of this link.
		defer r.defining.Unlock()
		if r.unobserved() {
			if err := in.batch.Stage().Nest(target); err != nil {
				return err
			}
		}
	}
	if in.batch.NewFiles() > 0 { // After a power failure, the batch is finished from the stage.
		if err := r.tree.Sync(); err != nil {
			return err
		}
	}
	return r.apply(in, target)
}

// unobserved reports whether no feed, follower or undo wants to know of any change here.
func (r *receiver) unobserved() bool { return r.journal.Log.Wanted() == 0 && !r.journal.Active() }

func (r *receiver) apply(in *incoming, target *restore.Batch) error {
	r.link.applying.Lock()
	defer r.link.applying.Unlock()
	err := r.mount.WithoutUsers(func(mount restore.Mount) error {
		if err := in.conn.Context().Err(); err != nil {
			return err
		}
		target.Since = r.contestedSince()
		if target.Since != 0 {
			if err := r.checkContested(target); err != nil {
				return err
			}
		}
		return r.cursors.Apply(in.batch.Stage(), target, &deletionWatcher{mount: mount, deleted: &in.deleted})
	})
	if r.cursors.Torn() {
		r.repairer.wake()
	}
	return err
}

// checkContested refuses the work of a holder that has lost its permit, for the reasons that
// ctimes do not show. It runs while no user can change the tree.
func (r *receiver) checkContested(target *restore.Batch) error {
	if set := r.link.members.set; len(set.Pruned()) > 0 {
		return fmt.Errorf("fileset %s %w", format.Quote(set.Name), restore.ErrConflict)
	}
	for fid, file := range target.Files {
		if file.Own && r.mount.MayBeMapped(fid) { // A page that is written back later would undo the holder's change.
			return fmt.Errorf("%s is open, and perhaps %w", format.Quote(file.Link.Name), restore.ErrConflict)
		}
	}
	if err := r.guard.checkNoOverlap(r.link); err != nil {
		return fmt.Errorf("the evicted holder's work must wait: %w", err)
	}
	return nil
}

// deletionWatcher passes a batch's changes on to the mount, and collects the files that lose
// their last name.
type deletionWatcher struct {
	mount   restore.Mount
	deleted *[]format.FID
}

func (w *deletionWatcher) Moved(f *tree.File, from, to tree.Link) {
	if to.Parent.IsZero() && (f.IsDir() || f.Nlink == 1) {
		*w.deleted = append(*w.deleted, f.FID)
	}
	w.mount.Moved(f, from, to)
}

func (w *deletionWatcher) Changed(fid format.FID) { w.mount.Changed(fid) }

func (w *deletionWatcher) Refresh() { w.mount.Refresh() }

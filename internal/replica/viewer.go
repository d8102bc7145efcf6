package replica

import (
	"context"
	"errors"

	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/replica/cursor"
	"github.com/llfeed/llfeed/internal/replica/selection"
	"github.com/llfeed/llfeed/internal/replica/transport"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// viewer ends epochs, and shows a link's fileset as it was at those boundaries while users go on writing.
type viewer struct {
	link    *link
	cursors *cursor.Table
	mount   capture.SharedFiles

	// These describe the last boundary.
	outline     *selection.Outline
	changeCount uint64 // as the journal's Activity counts them
}

// atBoundary ends the epoch, and calls use with the fileset as it then is and the changes that
// lead there from a position. The work ends if conn does.
func (v *viewer) atBoundary(
	conn *transport.Conn, from journal.Position, use func(*selection.Scope, *snapshot.Changes) error,
) error {
	l := v.link
	var set *fileset.Set
	view, err := v.cursors.OpenView(l.id, func() { // Operations are paused while this runs.
		set = l.members.set.Frozen()
		v.changeCount, _ = v.cursors.Activity().Changed()
		v.mount.IOEpochs(true)
	})
	if err != nil {
		return err
	}
	defer view.Close()
	reader := v.cursors.ChangesSince(l.id, from)
	if err := reader.ReadTo(view.At.Address); err != nil {
		return err
	}
	changes := reader.Changes
	if err := v.updateOutline(conn.Context(), view, set, changes); err != nil {
		return err
	}
	err = use(selection.NewScope(view, l.ids.Root, v.outline), changes)
	if errors.Is(err, context.Canceled) {
		return conn.Cause()
	}
	return err
}

func (v *viewer) updateOutline(ctx context.Context, view *snapshot.View, set *fileset.Set, changes *snapshot.Changes) error {
	l := v.link
	if l.toMaster {
		v.outline = selection.HolderOutline(set, l.state.get().permits.holder.Scaffolds())
		return nil
	}
	if v.outline != nil {
		valid, err := v.outline.StillValid(set, changes, view)
		if valid || err != nil {
			return err
		}
	}
	outline, err := selection.MasterOutline(ctx, view, l.ids.Root, set)
	v.outline = outline
	return err
}

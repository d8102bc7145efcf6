package replica

import (
	"context"
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/tree"
)

// members answers questions about the files that are in a link's fileset at present.
type members struct {
	ctx  context.Context // the link's, which ends scans
	tree *tree.Tree
	set  *fileset.Set // on a replica, the whole volume
}

// has reports whether any name of a file is in the fileset. effort says how hard to look for
// names, if those that are known are not.
func (m *members) has(fid format.FID, effort tree.Effort) bool {
	if m.hasWith(fid, tree.Known) {
		return true
	}
	return effort != tree.Known && m.hasWith(fid, effort)
}

func (m *members) hasWith(fid format.FID, effort tree.Effort) bool {
	_, places, _ := m.tree.Locate(m.ctx, fid, effort) // What cannot be found is not in the fileset.
	return slices.ContainsFunc(places, func(p tree.Place) bool { return m.set.Contains(fid, p.Above) })
}

// changedAfter reports whether any file of the fileset has a ctime after a time.
func (m *members) changedAfter(at format.Time) (bool, error) {
	tops := m.set.Included()
	if m.set.IsGlobal() {
		tops = []format.FID{m.tree.Root}
	}
	for _, fid := range tops {
		top, err := m.tree.Stat(fid)
		if err != nil { // It has been deleted, and the fileset still names it.
			continue
		}
		if top.Changed() > at {
			return true, nil
		}
		if !top.IsDir() {
			continue
		}
		changed, err := m.anyBelow(fid, func(f tree.File, err error) bool { return err != nil || f.Changed() > at })
		if changed || err != nil {
			return changed, err
		}
	}
	return false, nil
}

// anyBelow reports whether match is true of any file below a directory. match also gets the
// error of a file that cannot be examined.
func (m *members) anyBelow(top format.FID, match func(tree.File, error) bool) (bool, error) {
	found := false
	err := m.tree.Walk(m.ctx, top, func(_ format.FID, dir int, entries []tree.Dirent) error {
		found = found || slices.ContainsFunc(entries, func(entry tree.Dirent) bool {
			return match(m.tree.StatAt(dir, entry.Name))
		})
		return nil
	})
	return found, err
}

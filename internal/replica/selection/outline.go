package selection

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// Outline is how a fileset lies in its volume. Finding that out can take a scan, so a sender
// keeps its Outline from batch to batch while StillValid says so.
type Outline struct {
	set       *fileset.Set // frozen
	scaffolds map[format.FID]bool
	// omitScaffolds says that the scaffolds are the other side's own, and are not to be sent.
	omitScaffolds bool
	// dependsOn has the included files and the directories above them. Only moving one of
	// these can change the outline.
	dependsOn map[format.FID]bool
	// outside has files with several names, for which a scan has found none in the fileset.
	outside map[format.FID]bool
	// shape is a digest of the fileset's marks and scaffolds. It is never 0.
	shape uint64
}

// HolderOutline returns the outline of a replica that holds the permit. Its fileset is its
// whole volume, less the scaffolds that the master has named.
func HolderOutline(set *fileset.Set, scaffolds map[format.FID]bool) *Outline {
	return &Outline{set: set, scaffolds: scaffolds, omitScaffolds: true, outside: map[format.FID]bool{}, shape: 1}
}

// MasterOutline finds where the members of a frozen fileset are at a boundary.
func MasterOutline(ctx context.Context, view *snapshot.View, root format.FID, set *fileset.Set) (*Outline, error) {
	o := &Outline{set: set, dependsOn: map[format.FID]bool{}, outside: map[format.FID]bool{}}
	scope := NewScope(view, root, o)
	scaffolds := map[format.FID]bool{}
	if !scope.dirs[root].member {
		scaffolds[root] = true
	}
	included := set.Included()
	for _, fid := range included {
		links, err := scope.linksOf(ctx, fid)
		if err != nil {
			return nil, err
		}
		for _, link := range links {
			if err := o.addAncestors(scope, link.Parent, scaffolds); err != nil {
				return nil, err
			}
		}
	}
	for _, fid := range included {
		o.dependsOn[fid] = true
	}
	o.scaffolds = scaffolds
	o.shape = shapeOf(included, set.Pruned(), o.Scaffolds())
	return o, nil
}

// addAncestors notes a directory and all above it, and adds those that are no members to scaffolds.
func (o *Outline) addAncestors(scope *Scope, dir format.FID, scaffolds map[format.FID]bool) error {
	for !dir.IsZero() && !o.dependsOn[dir] {
		place, err := scope.placeOf(dir)
		if err != nil {
			return err
		}
		o.dependsOn[dir] = true
		if place.inTree && !place.member {
			scaffolds[dir] = true
		}
		dir = place.link.Parent
	}
	return nil
}

// shapeOf digests some sets of files. The result is stored in cursors, so it must not change
// between releases.
func shapeOf(sets ...[]format.FID) uint64 {
	sum := sha256.New()
	for _, fids := range sets {
		var keys [][]byte
		for _, fid := range fids {
			keys = append(keys, fid.Append(nil))
		}
		slices.SortFunc(keys, bytes.Compare)
		sum.Write(binary.LittleEndian.AppendUint64(bytes.Join(keys, nil), uint64(len(keys))))
	}
	return binary.LittleEndian.Uint64(sum.Sum(nil)) | 1
}

// Scaffolds returns the directories that only lead to the fileset, in no order.
func (o *Outline) Scaffolds() []format.FID { return slices.Collect(maps.Keys(o.scaffolds)) }

// StillValid reports whether the outline of an earlier boundary is right for view too, given
// the changes in between.
func (o *Outline) StillValid(set *fileset.Set, changes *snapshot.Changes, view *snapshot.View) (bool, error) {
	if set.IsGlobal() {
		return true, nil
	}
	if o.set != set || !changes.Complete() {
		return false, nil
	}
	for link, change := range changes.Names {
		now, err := view.Lookup(link)
		if err != nil {
			return false, err
		}
		matters := o.dependsOn[now] || o.dependsOn[change.Was]
		if matters && now != change.Was {
			return false, nil
		}
	}
	return true, nil
}

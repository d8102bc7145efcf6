package postgres

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/sink"
)

// dirsPerRound is how many listings share their statements.
const dirsPerRound = 128

// storedChild is what tells whether a name still has the same file.
type storedChild struct {
	inode uint64
	kind  string
}

// arrival is a file that a listing found under a name where the table has another, or none.
type arrival struct {
	slot  slot
	child sink.Child
}

// list makes the table agree with the unlisted directories, and with those below
// them that it does not know.
func (t *tree) list(ctx context.Context, tx pgx.Tx) error {
	for len(t.unlisted) > 0 {
		var dirs []format.FID
		for dir := range t.unlisted {
			dirs = append(dirs, dir)
			if len(dirs) == dirsPerRound {
				break
			}
		}
		if err := t.listRound(ctx, newRows(tx, t.stream.id), dirs); err != nil {
			return err
		}
	}
	return nil
}

func (t *tree) listRound(ctx context.Context, r *rows, dirs []format.FID) error {
	if err := r.load(ctx, dirs); err != nil {
		return err
	}
	stored, err := r.children(ctx, dirs)
	if err != nil {
		return err
	}
	var arrivals []arrival
	var departures []slot
	var fids []format.FID
	for _, dir := range dirs {
		path := t.unlisted[dir]
		delete(t.unlisted, dir)
		if !r.knows(dir) {
			continue
		}
		names := stored[dir]
		isStored := func(c *sink.Child) bool {
			return names[t.copier.charset.text(c.Name)] == storedChild{inode: c.Inode, kind: format.KindOf(c.Mode)}
		}
		children, err := t.session.List(ctx, sink.Listing{FID: dir, Path: path, Scope: t.scope, Known: isStored})
		if err != nil {
			if err := t.tolerate(err); err != nil {
				return err
			}
			continue
		}
		for _, c := range children {
			s := slot{parent: dir, name: t.copier.charset.text(c.Name)}
			delete(names, s.name)
			if !c.FID.IsZero() {
				arrivals = append(arrivals, arrival{slot: s, child: c})
				fids = append(fids, c.FID)
			}
		}
		for name := range names {
			departures = append(departures, slot{parent: dir, name: name})
		}
	}
	if err := r.load(ctx, fids); err != nil {
		return err
	}
	for _, s := range departures {
		r.free(s)
	}
	for _, a := range arrivals {
		t.admit(r, a)
	}
	return r.store(ctx, t.copier)
}

// admit enters a loaded file that the sink has found by itself.
func (t *tree) admit(r *rows, a arrival) {
	kind := format.KindOf(a.child.Mode)
	if kind == kindDir && !r.knows(a.child.FID) {
		t.unlisted[a.child.FID] = a.child.Path
	}
	r.put(a.slot, a.child.FID, kind, t.stream.last.Seq)
	r.describe(a.child.FID, attributesOf(a.child.Mode, &a.child.Stat))
}

// children returns what the table has in each directory, by name.
func (r *rows) children(ctx context.Context, dirs []format.FID) (map[format.FID]map[string]storedChild, error) {
	result, err := r.tx.Query(ctx, `
		SELECT parent_fid, name, fid, kind FROM lfs_files WHERE parent_fid = ANY ($1) AND stream = $2`,
		fidTexts(dirs), r.stream)
	if err != nil {
		return nil, err
	}
	defer result.Close()
	children := map[format.FID]map[string]storedChild{}
	for _, dir := range dirs {
		children[dir] = map[string]storedChild{}
	}
	for result.Next() {
		var parent, fid format.FID
		fields := result.RawValues()
		if err := parent.UnmarshalText(fields[0]); err != nil {
			return nil, err
		}
		if err := fid.UnmarshalText(fields[2]); err != nil {
			return nil, err
		}
		children[parent][string(fields[1])] = storedChild{inode: fid.Seq, kind: string(fields[3])}
	}
	return children, result.Err()
}

package postgres

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/sink"
)

// syncRoots makes the table agree with the fileset's roots as they are now.
func (t *tree) syncRoots(ctx context.Context, tx pgx.Tx) error {
	if err := t.readScope(ctx, tx); err != nil {
		return err
	}
	r := newRows(tx, t.stream.id)
	if err := r.load(ctx, slices.Collect(maps.Keys(t.scope.Roots))); err != nil {
		return err
	}
	for fid := range t.scope.Roots {
		if len(r.files[fid].slots) == 0 {
			if err := t.tolerate(t.admitRoot(ctx, r, fid)); err != nil {
				return err
			}
		}
	}
	t.rootsSynced = time.Now()
	return r.store(ctx, t.copier)
}

func (t *tree) admitRoot(ctx context.Context, r *rows, fid format.FID) error {
	link, err := t.session.Client.FIDToLink(ctx, fid)
	if err != nil {
		return err
	}
	path, attributes, err := t.session.Locate(ctx, fid, link.Path)
	if err == nil {
		child := sink.Child{FID: fid, Path: path, Attributes: attributes}
		t.admit(r, arrival{slot: t.slot(link.Parent, link.Path), child: child})
	}
	return err
}

// readScope renews the scope and lfs_roots, and drops what has left the fileset.
func (t *tree) readScope(ctx context.Context, tx pgx.Tx) (err error) {
	if t.scope, err = t.session.Scope(ctx); err != nil {
		return err
	}
	displaced, err := t.storeRoots(ctx, tx)
	if err != nil {
		return err
	}
	r := newRows(tx, t.stream.id)
	fids := slices.AppendSeq(displaced, maps.Keys(t.scope.Pruned))
	if err := r.load(ctx, fids); err != nil {
		return err
	}
	var parents []format.FID
	for s := range r.at {
		parents = append(parents, s.parent)
	}
	if err := r.load(ctx, parents); err != nil {
		return err
	}
	for _, fid := range fids {
		f := r.files[fid]
		if f.kind == kindDir && t.scope.Roots[fid] != "" {
			continue // It has only moved, and keeps its contents.
		}
		for _, s := range slices.Clone(f.slots) {
			if t.scope.Pruned[fid] || !r.knows(s.parent) {
				r.free(s)
			}
		}
	}
	return r.store(ctx, t.copier)
}

// storeRoots returns the former roots that are no longer at their paths.
func (t *tree) storeRoots(ctx context.Context, tx pgx.Tx) ([]format.FID, error) {
	var fids, paths []string
	for fid, path := range t.scope.Roots {
		fids = append(fids, fid.String())
		paths = append(paths, t.copier.charset.text(path))
	}
	displaced, err := collectFIDs(tx.Query(ctx, `
		DELETE FROM lfs_roots WHERE stream = $1 AND fid = ANY (ARRAY(
			SELECT fid FROM (
				SELECT fid, path FROM lfs_roots WHERE stream = $1 EXCEPT SELECT * FROM unnest($2::text[], $3::text[])
			) AS former))
		RETURNING fid`, t.stream.id, fids, paths))
	if err == nil {
		_, err = tx.Exec(ctx, `
			INSERT INTO lfs_roots (stream, fid, path) SELECT $1, * FROM unnest($2::text[], $3::text[])
			ON CONFLICT DO NOTHING`,
			t.stream.id, fids, paths)
	}
	return displaced, err
}

package postgres

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/llfeed/llfeed/format"
)

const (
	fileColumns = attributeColumns + ", named_seq, kind, fid, parent_fid, name, stream"
	kindDir     = "dir"
)

// slot is a name in a directory, and the key of a row. The name is in the database's form.
type slot struct {
	parent format.FID
	name   string
}

// file is what the rows with one FID share.
type file struct {
	fid        format.FID
	kind       string // empty if the table has never heard of it
	attributes attributes
	slots      []slot
	changed    bool
}

// row is a slot that is loaded or changed.
type row struct {
	file  *file // nil if the slot is free
	seq   format.Seq
	dirty bool
}

// rows is the part of lfs_files that some changes concern. They are made in memory,
// and only their net effect is written.
type rows struct {
	tx     pgx.Tx
	stream uint32
	files  map[format.FID]*file
	at     map[slot]*row
	dirty  []slot // in order, which is kinder to the indexes than a map's
}

func newRows(tx pgx.Tx, stream uint32) *rows {
	return &rows{tx: tx, stream: stream, files: map[format.FID]*file{}, at: map[slot]*row{}}
}

var binaryResults = pgx.QueryResultFormats{pgx.BinaryFormatCode}

// load reads the rows of files. It must come before any change.
func (r *rows) load(ctx context.Context, fids []format.FID) error {
	var wanted []string
	for _, fid := range fids {
		if r.files[fid] == nil && !fid.IsZero() {
			r.files[fid] = &file{fid: fid}
			wanted = append(wanted, fid.String())
		}
	}
	if len(wanted) == 0 {
		return nil
	}
	const query = `SELECT ` + fileColumns + ` FROM lfs_files WHERE fid = ANY ($1) AND stream = $2`
	result, err := r.tx.Query(ctx, query, binaryResults, wanted, r.stream)
	if err != nil {
		return err
	}
	defer result.Close()
	for result.Next() {
		fields := result.RawValues()
		rest := fields[attributeCount:]
		var fid format.FID
		s := slot{name: string(rest[4])}
		if err := fid.UnmarshalText(rest[2]); err != nil {
			return err
		}
		if err := s.parent.UnmarshalText(rest[3]); err != nil {
			return err
		}
		f := r.files[fid]
		f.kind = string(rest[1])
		f.attributes = decodeAttributes(fields)
		f.slots = append(f.slots, s)
		r.at[s] = &row{file: f, seq: format.Seq(be.Uint64(rest[0]))}
	}
	return result.Err()
}

// knows reports whether a loaded directory's contents are in the table, or on their way.
func (r *rows) knows(dir format.FID) bool {
	f := r.files[dir]
	return f != nil && f.kind == kindDir
}

// touch returns a slot's row, which store will write.
func (r *rows) touch(s slot) *row {
	at := r.at[s]
	if at == nil {
		at = &row{}
		r.at[s] = at
	}
	if !at.dirty {
		at.dirty = true
		r.dirty = append(r.dirty, s)
	}
	return at
}

// free removes a name, whichever file has it.
func (r *rows) free(s slot) *row {
	at := r.touch(s)
	if f := at.file; f != nil {
		f.slots = slices.DeleteFunc(f.slots, func(other slot) bool { return other == s })
		at.file = nil
	}
	return at
}

// put gives a loaded file a name. A directory loses its other one.
func (r *rows) put(s slot, fid format.FID, kind string, seq format.Seq) {
	f := r.files[fid]
	f.kind = kind
	if kind == kindDir && len(f.slots) > 0 {
		r.free(f.slots[0])
	}
	at := r.free(s)
	at.file = f
	at.seq = seq
	f.slots = append(f.slots, s)
}

// describe sets a loaded file's attributes, under all of its names.
func (r *rows) describe(fid format.FID, a attributes) {
	if f := r.files[fid]; f.attributes != a {
		f.attributes = a
		f.changed = true
	}
}

// store writes the changes, and removes all below the directories that are left
// without a name. The rows are of no use afterwards.
func (r *rows) store(ctx context.Context, c *copier) error {
	for _, f := range r.files {
		for i := 0; f.changed && i < len(f.slots); i++ {
			r.touch(f.slots[i])
		}
	}
	if len(r.dirty) == 0 {
		return nil
	}
	lost, err := r.clear(ctx)
	if err != nil {
		return err
	}
	for _, s := range r.dirty {
		if at := r.at[s]; at.file != nil {
			c.row()
			c.attributes(at.file.attributes)
			c.bigint(uint64(at.seq))
			c.verbatim(at.file.kind)
			c.fid(at.file.fid)
			c.fid(s.parent)
			c.verbatim(s.name)
			c.integer(r.stream)
		}
	}
	if err := c.send(ctx, r.tx); err != nil {
		return err
	}
	return r.prune(ctx, lost)
}

// clear deletes the dirty slots' rows, and returns the directories that get no new one.
func (r *rows) clear(ctx context.Context) (lost []format.FID, err error) {
	parents := make([]string, len(r.dirty))
	names := make([]string, len(r.dirty))
	for i, s := range r.dirty {
		names[i] = s.name
		if i > 0 && s.parent == r.dirty[i-1].parent {
			parents[i] = parents[i-1]
		} else {
			parents[i] = s.parent.String()
		}
	}
	// Unlike a join, the subquery is one look-up in the key whatever the statistics say.
	lost, err = collectFIDs(r.tx.Query(ctx, deleting(`ctid = ANY (ARRAY(
		SELECT (SELECT f.ctid FROM lfs_files f WHERE f.parent_fid = s.parent AND f.name = s.name AND f.stream = $1)
		FROM unnest($2::text[], $3::text[]) AS s (parent, name)))`), r.stream, parents, names))
	lost = slices.DeleteFunc(lost, r.knows)
	for _, f := range r.files {
		if f.kind == kindDir && len(f.slots) == 0 {
			lost = append(lost, f.fid)
		}
	}
	return lost, err
}

// prune deletes all that is below directories, a level at a time.
func (r *rows) prune(ctx context.Context, dirs []format.FID) (err error) {
	for err == nil && len(dirs) > 0 {
		statement := deleting(`parent_fid = ANY ($2) AND stream = $1`)
		dirs, err = collectFIDs(r.tx.Query(ctx, statement, r.stream, fidTexts(dirs)))
	}
	return err
}

// sweep deletes the names that no entry or listing has confirmed since the entry with this number.
func (r *rows) sweep(ctx context.Context, since format.Seq) error {
	dirs, err := collectFIDs(r.tx.Query(ctx, deleting(`stream = $1 AND named_seq < $2`), r.stream, since))
	if err != nil {
		return err
	}
	return r.prune(ctx, dirs)
}

// deleting returns a statement that deletes rows, and gives the directories among them.
func deleting(condition string) string {
	return `WITH gone AS (DELETE FROM lfs_files WHERE ` + condition + ` RETURNING fid, kind)
		SELECT fid FROM gone WHERE kind = 'dir'`
}

func collectFIDs(result pgx.Rows, err error) ([]format.FID, error) {
	if err != nil {
		return nil, err
	}
	return pgx.CollectRows(result, func(row pgx.CollectableRow) (format.FID, error) {
		return format.ParseFID(string(row.RawValues()[0]))
	})
}

func fidTexts(fids []format.FID) []string {
	texts := make([]string, len(fids))
	for i, fid := range fids {
		texts[i] = fid.String()
	}
	return texts
}

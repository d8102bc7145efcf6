package postgres

// The feed is in the past and a look at the volume is in the present. Mixing them
// still ends in the true tree, by three rules:
//
//   - Every change sets or frees a slot, whatever was in it. So a slot that a look
//     filled too early is put right by the last entry about it.
//   - A name in a directory that the table does not know is ignored.
//   - A directory that becomes known is listed, unless its entries will fill it:
//     it is new, or a full rescan is under way.

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/sink"
)

// rootSyncInterval is how soon the tree follows what the feed does not report: a
// changed fileset, and the renaming of a directory above a root.
const rootSyncInterval = time.Minute

// tree keeps one stream's rows of lfs_files and lfs_roots.
type tree struct {
	session *sink.Session
	stream  *stream
	copier  *copier
	notef   func(format string, args ...any)

	scope       *sink.Scope
	rootsSynced time.Time // zero if syncRoots is due
	// Each holds the path at which its files were last seen.
	unlisted map[format.FID]string // directories to list before the commit
	stale    map[format.FID]string // files whose attributes no entry gave
}

// begin starts a transaction's work. Its entries follow in runs, each through load,
// apply and store; complete ends it.
func (t *tree) begin(ctx context.Context, tx pgx.Tx) error {
	t.unlisted = map[format.FID]string{}
	t.stale = map[format.FID]string{}
	if t.scope != nil {
		return nil
	}
	return t.readScope(ctx, tx)
}

// complete finds in the volume what the entries did not tell.
func (t *tree) complete(ctx context.Context, tx pgx.Tx) error {
	if t.stream.needsRescan {
		return nil
	}
	if time.Since(t.rootsSynced) >= rootSyncInterval && !t.stream.awaitsRescan() {
		if err := t.syncRoots(ctx, tx); err != nil {
			return err
		}
	}
	return t.list(ctx, tx)
}

// runLength returns how many of the entries can be applied together, at least one.
func (t *tree) runLength(entries []format.Entry) int {
	n := 1
	for n < len(entries) && !t.endsRun(&entries[n-1]) {
		n++
	}
	return n
}

// endsRun reports whether the table must be written before the next entry. A
// directory that leaves has to be forgotten by then, as it may come back changed.
func (t *tree) endsRun(e *format.Entry) bool {
	switch {
	case e.Type != format.TypeRename:
		return e.Event == format.EventGap || e.Event == format.EventGapEnd
	case e.Flags&format.FlagExchange != 0:
		return e.Flags&(format.FlagMovedIn|format.FlagMovedOut) != 0 || t.scope.DependsOnPaths()
	}
	mayBeDir := e.IsDir() || e.Mode == 0
	return mayBeDir && (e.Flags&format.FlagMovedOut != 0 || t.scope.DependsOnPaths())
}

// load reads the rows that a run concerns.
func (t *tree) load(ctx context.Context, tx pgx.Tx, entries []format.Entry) (*rows, error) {
	r := newRows(tx, t.stream.id)
	fids := make([]format.FID, 0, 2*len(entries))
	for i := range entries {
		e := &entries[i]
		fids = append(fids, e.FID)
		if changesNames(e) {
			fids = append(fids, e.Parent, e.OldParent, e.Other)
		}
	}
	return r, r.load(ctx, fids)
}

// apply brings the rows past a run, and the stream's cursor with them. It does not use the database.
func (t *tree) apply(ctx context.Context, r *rows, entries []format.Entry) error {
	for i := range entries {
		t.stream.advance(&entries[i])
		if entries[i].Result == 0 {
			t.applyEntry(r, &entries[i])
		}
	}
	return t.refresh(ctx, r)
}

// store writes the rows of a run that ended with this entry.
func (t *tree) store(ctx context.Context, r *rows, last *format.Entry) error {
	if err := r.store(ctx, t.copier); err != nil {
		return err
	}
	switch began := t.stream.rescanSeq; {
	case began == last.Seq: // The rescan starts from the roots that the fileset has now.
		return t.readScope(ctx, r.tx)
	case began != 0 && last.Event == format.EventGapEnd:
		t.stream.rescanSeq = 0
		return r.sweep(ctx, began)
	}
	return nil
}

func changesNames(e *format.Entry) bool {
	const names = format.MaskCreate | format.MaskLink | format.MaskDelete | format.MaskRename
	return e.Mask()&names != 0 || e.Flags&format.FlagRescan != 0
}

func (t *tree) slot(parent format.FID, path string) slot {
	_, name := sink.Split(path)
	return slot{parent: parent, name: t.copier.charset.text(name)}
}

func (t *tree) applyEntry(r *rows, e *format.Entry) {
	switch {
	case e.Type == format.TypeAdmin:
		t.rootsSynced = time.Time{}
		return
	case e.Type == format.TypeUnlink:
		r.free(t.slot(e.Parent, e.Path))
	case e.Type == format.TypeRename:
		t.rename(r, e)
	case changesNames(e):
		t.name(r, e)
	}
	if changesNames(e) && e.Flags&format.FlagRescan == 0 {
		t.dirChanged(e.Parent, e.Path)
	}
	if e.FID.IsZero() {
		return
	}
	switch {
	case e.Stat.Valid:
		r.describe(e.FID, attributesOf(e.Mode, &e.Stat))
	case e.Type != format.TypeOpen && e.Type != format.TypeRead:
		t.stale[e.FID] = e.Path
	}
}

// dirChanged notes that a name came or went, which moves its directory's times with no entry.
func (t *tree) dirChanged(dir format.FID, child string) { t.stale[dir], _ = sink.Split(child) }

// listParent has the directory above a path listed.
func (t *tree) listParent(r *rows, dir format.FID, child string) {
	if r.knows(dir) {
		t.unlisted[dir], _ = sink.Split(child)
	}
}

// name gives the entry's file the entry's name.
func (t *tree) name(r *rows, e *format.Entry) {
	rescan := e.Flags&format.FlagRescan != 0
	if !r.knows(e.Parent) {
		if !rescan {
			t.rootsSynced = time.Time{} // It may be a root.
		}
		// A root file is kept under one name only, the one in lfs_roots.
		path, isRoot := t.scope.Roots[e.FID]
		isOtherName := !e.IsDir() && path != e.Path
		if !isRoot || isOtherName {
			return
		}
	}
	switch {
	case t.scope.Pruned[e.FID] || t.scope.Excludes(e.Path): // It is here for another of its names.
		r.free(t.slot(e.Parent, e.Path))
		return
	case e.FID.IsZero() || e.Kind() == "":
		t.listParent(r, e.Parent, e.Path)
		return
	}
	if t.needsListing(r, e) {
		t.unlisted[e.FID] = e.Path
	}
	r.put(t.slot(e.Parent, e.Path), e.FID, e.Kind(), e.Seq)
}

// needsListing reports whether an entry names a directory whose contents no entries will give.
func (t *tree) needsListing(r *rows, e *format.Entry) bool {
	if !e.IsDir() || e.Type == format.TypeCreate {
		return false
	}
	if e.Flags&format.FlagRescan != 0 {
		return t.stream.rescanSeq == 0 // Only a full rescan names all that is below.
	}
	return !r.knows(e.FID)
}

func (t *tree) rename(r *rows, e *format.Entry) {
	from := t.slot(e.OldParent, e.OldPath)
	r.free(from)
	r.free(t.slot(e.Parent, e.Path))
	t.dirChanged(e.OldParent, e.OldPath)
	if !e.Other.IsZero() {
		t.stale[e.Other] = e.OldPath
	}
	isRootDir := e.IsDir() && t.scope.Roots[e.FID] != ""
	entersOrLeaves := e.Flags&(format.FlagMovedIn|format.FlagMovedOut) != 0
	mayCarryRoot := entersOrLeaves && (e.IsDir() || !r.knows(e.Parent))
	if isRootDir || mayCarryRoot {
		t.rootsSynced = time.Time{}
	}
	if e.Flags&format.FlagMovedOut == 0 {
		if e.IsDir() && t.scope.DependsOnPaths() { // It is forgotten, and found afresh.
			t.rootsSynced = time.Time{}
			t.listParent(r, e.Parent, e.Path)
		} else {
			t.name(r, e)
		}
	}
	if e.Flags&format.FlagExchange == 0 {
		return
	}
	other := r.files[e.Other]
	knowsOther := other != nil && other.kind != ""
	if knowsOther && r.knows(e.OldParent) && !t.endsRun(e) {
		r.put(from, e.Other, other.kind, e.Seq)
	} else {
		t.rootsSynced = time.Time{}
		t.listParent(r, e.OldParent, e.OldPath)
	}
}

// refresh gives the stale files the attributes that they have now.
func (t *tree) refresh(ctx context.Context, r *rows) error {
	defer clear(t.stale)
	for fid, path := range t.stale {
		f := r.files[fid]
		if f == nil || len(f.slots) == 0 {
			continue
		}
		_, a, err := t.session.Locate(ctx, fid, path)
		if err == nil && format.KindOf(a.Mode) == f.kind {
			r.describe(fid, attributesOf(a.Mode, &a.Stat))
		}
		if err := t.tolerate(err); err != nil {
			return err
		}
	}
	return nil
}

// tolerate passes over a file that is gone, whose entry will follow, and one that
// cannot be read, which must not hold up the history.
func (t *tree) tolerate(err error) error {
	switch {
	case errors.Is(err, syscall.ENOENT):
		return nil
	case errors.Is(err, syscall.EACCES), errors.Is(err, syscall.EAGAIN):
		t.notef("%v; lfs_files may be out of date there until 'lfs feed rescan'", err)
		return nil
	}
	return err
}

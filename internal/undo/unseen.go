package undo

// A rollback across a time in which changes could go unrecorded is safe only if none
// happened. A change leaves its time in the file's ctime: in the present one or, if a
// recorded change followed, in that one's image.

import (
	"context"
	"math"
	"slices"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/fileset"
	"github.com/llfeed/llfeed/internal/tree"
)

// window is a time in which files could change with no images.
type window struct {
	From format.Time `json:"from"`
	To   format.Time `json:"to"` // 0 until changes are seen again
	// A ctime up to Grace is that of a recorded change if the file has an image from
	// Explains on.
	Explains format.Time `json:"explains"`
	Grace    format.Time `json:"grace"`
	Why      string      `json:"why"`
	// Members says that files may have lost their undo at its end.
	Members bool `json:"members,omitempty"`
}

func errUnseen(path, why string) error {
	return format.Errorf(syscall.ESTALE, "cannot roll back: %s was changed %s, which undo has not recorded", format.Quote(path), why)
}

// unexplained returns the window, if any, in which a file with this ctime changed unseen.
func (p *plan) unexplained(windows []window, fid format.FID, link tree.Link, ctime format.Time) *window {
	for i, w := range windows {
		if ctime <= max(w.From, p.to.Time) || ctime > w.To {
			continue
		}
		explains := func(at format.Time) bool {
			return ctime <= w.Grace && at >= w.Explains && at <= min(ctime+tree.ClockSlack, w.To)
		}
		if f := p.files[fid]; f != nil && slices.ContainsFunc(f.seen, func(s sighting) bool { return explains(s.at) }) {
			continue
		}
		if n := p.names[link]; n == nil || !slices.ContainsFunc(n.times, explains) {
			return &windows[i]
		}
	}
	return nil
}

// checkSeen refuses a plan whose files may have changed without a record.
func (p *plan) checkSeen(ctx context.Context, windows []window) error {
	windows = slices.DeleteFunc(slices.Clone(windows), func(w window) bool { return w.To <= max(p.to.Time, w.From) })
	if len(windows) > 0 {
		for _, root := range p.scanRoots() {
			if err := p.checkTree(ctx, root, windows, true); err != nil {
				return err
			}
		}
	}
	const away = "while it was outside the filesets with undo"
	for _, a := range p.absences {
		link, inScope := p.nameThen(p.files[a.fid])
		if !inScope {
			continue
		}
		w := window{From: a.from, To: a.to, Explains: a.from, Grace: math.MaxInt64, Why: away}
		if a.to != 0 {
			if !a.linked {
				windows = append(windows, w)
			}
		} else if now, err := p.tree.Stat(a.fid); p.note(err) && now.Nlink > 0 {
			a.returned, w.To = AttributesOf(&now.Stat_t), math.MaxInt64
		} else {
			continue // checkSource has the better words for that.
		}
		if a.left.Mtime != a.returned.Mtime || (a.left.Size != a.returned.Size && !a.left.isDir()) {
			return errUnseen(p.pathThen(link), away)
		}
		if a.linked {
			continue
		}
		if err := p.checkTree(ctx, a.fid, []window{w}, false); err != nil {
			return err
		}
	}
	for _, f := range p.files {
		for _, s := range f.seen {
			w := p.unexplained(windows, f.FID, s.link, s.ctime)
			if w == nil || s.arrives || f.outside {
				continue
			}
			if link, inScope := p.nameThen(f); inScope {
				return errUnseen(p.pathThen(link), w.Why)
			} else if f.FID == p.tree.Root && p.scope.whole() {
				return errUnseen(p.tree.Dir, w.Why)
			}
		}
	}
	return p.failed
}

// scanRoots returns the files below which everything in the scope is now.
func (p *plan) scanRoots() (roots []format.FID) {
	for _, root := range p.scope.Roots {
		if fid := p.now(root.link()); !fid.IsZero() {
			roots = append(roots, fid)
		}
	}
	if !p.scope.whole() {
		return roots
	}
	sets := *p.undo.sets.Load()
	if slices.ContainsFunc(sets, (*fileset.Set).IsGlobal) {
		return []format.FID{p.tree.Root}
	}
	for _, set := range sets {
		roots = append(roots, set.Included()...)
	}
	return roots
}

// checkTree looks at the ctimes of a file and of all below it, or only of those
// that have undo.
func (p *plan) checkTree(ctx context.Context, top format.FID, windows []window, coveredOnly bool) error {
	judge := func(f *tree.File, link tree.Link) error {
		w := p.unexplained(windows, f.FID, link, f.Changed())
		if w == nil {
			return nil
		}
		_, places, err := p.tree.Locate(ctx, f.FID, tree.OneName)
		if p.note(err) && (!coveredOnly || p.undo.covering(f.FID, places...) != nil) {
			return errUnseen(places[0].Path, w.Why)
		}
		return nil
	}
	f, err := p.tree.Stat(top)
	if !p.note(err) || f.Nlink == 0 {
		return nil
	}
	if err := judge(&f, tree.Link{}); err != nil || !f.IsDir() {
		return err
	}
	var found error // Walk would take its errno for that of a file that has vanished.
	err = p.tree.Walk(ctx, top, func(dir format.FID, fd int, entries []tree.Dirent) error {
		for _, d := range entries {
			if f, err := p.tree.StatAt(fd, d.Name); p.note(err) && found == nil {
				found = judge(&f, tree.Link{Parent: dir, Name: d.Name})
			}
		}
		if found != nil {
			return syscall.ECANCELED
		}
		return nil
	})
	if found != nil {
		return found
	}
	return err
}

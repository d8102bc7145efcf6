package restore

// A rollback across a time in which changes could go unrecorded is safe only if none happened.
// A change leaves its time in the file's ctime: in the present one or, if a recorded change
// followed, in that one's image.

import (
	"context"
	"slices"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// Window is a time in which files with undo could change with no images.
type Window struct {
	From format.Time `json:"from"`
	// To is 0 until changes are seen again.
	To format.Time `json:"to"`
	// A ctime up to Grace is that of a recorded change if the file has an image from Explains on.
	Explains format.Time `json:"explains"`
	Grace    format.Time `json:"grace"`
	// Why completes the sentence "The file was changed ...".
	Why string `json:"why"`
	// Members says that files may have lost their undo at the window's end.
	Members bool `json:"members,omitempty"`
}

// whileAway is the Why of the window in which a file was absent.
const whileAway = "while it was outside the filesets with undo"

func errUnseen(path, why string) error {
	return format.Errorf(syscall.ESTALE,
		"cannot roll back: %s was changed %s, which undo has not recorded", format.Quote(path), why)
}

// unexplained returns the window, if any, in which a file with this ctime has changed unseen.
func unexplained(h *snapshot.History, windows []Window, fid format.FID, link tree.Link, ctime format.Time) *Window {
	for i, w := range windows {
		if ctime <= max(w.From, h.At.Time) || ctime > w.To {
			continue
		}
		explains := func(imaged format.Time) bool {
			return ctime <= w.Grace && imaged >= w.Explains && imaged <= min(ctime+tree.ClockSlack, w.To)
		}
		if f := h.Files[fid]; f != nil && slices.ContainsFunc(f.Seen, func(s snapshot.Sighting) bool { return explains(s.At) }) {
			continue
		}
		if n := h.Names[link]; n != nil && slices.ContainsFunc(n.Times, explains) {
			continue
		}
		return &windows[i]
	}
	return nil
}

// unseenCheck refuses a plan whose files may have changed without a record.
type unseenCheck struct {
	plan *Plan
	tree *tree.Tree
}

func (c unseenCheck) run(ctx context.Context, windows []Window) error {
	l := c.plan.layout
	isIrrelevant := func(w Window) bool { return w.To <= max(l.History.At.Time, w.From) }
	windows = slices.DeleteFunc(slices.Clone(windows), isIrrelevant)
	if len(windows) > 0 {
		for _, root := range c.roots() {
			if err := c.checkTree(ctx, root, windows, true); err != nil {
				return err
			}
		}
	}

	for _, a := range l.History.Absences {
		link, inScope := c.plan.selection.oldName(l.History.Files[a.FID])
		if !inScope {
			continue
		}
		w := Window{From: a.From, To: a.To, Explains: a.From, Grace: journal.Forever, Why: whileAway}
		if a.To != 0 && !a.Linked {
			windows = append(windows, w)
		}
		if err := c.checkAbsence(ctx, *a, link, w); err != nil {
			return err
		}
	}

	for _, f := range l.History.Files {
		if err := c.checkImages(f, windows); err != nil {
			return err
		}
	}
	return l.Err()
}

// roots returns the files below which everything in the scope is now.
func (c unseenCheck) roots() []format.FID {
	var roots []format.FID
	selected := c.plan.selection
	if !selected.scope.whole() {
		for _, root := range selected.scope.Roots {
			if fid := c.plan.layout.Now(root.link()); !fid.IsZero() {
				roots = append(roots, fid)
			}
		}
		return roots
	}
	for _, cover := range selected.coverage {
		if cover.Set.IsGlobal() {
			return []format.FID{c.tree.Root}
		}
		roots = append(roots, cover.Set.Included()...)
	}
	return roots
}

// checkAbsence compares a file as it left with how it came back, or how it is now.
func (c unseenCheck) checkAbsence(ctx context.Context, a snapshot.Absence, oldName tree.Link, w Window) error {
	l := c.plan.layout
	if a.To == 0 {
		now, err := c.tree.Stat(a.FID)
		if !l.Found(err) || now.Nlink == 0 {
			// The check of the names has the better words for a file that is gone.
			return nil
		}
		a.Returned = journal.AttributesOf(&now.Stat_t)
		w.To = journal.Forever
	}
	resized := a.Left.Size != a.Returned.Size && !a.Left.IsDir()
	if resized || a.Left.Mtime != a.Returned.Mtime {
		return errUnseen(l.PathThen(oldName), whileAway)
	}
	if a.Linked {
		return nil
	}
	return c.checkTree(ctx, a.FID, []Window{w}, false)
}

// checkImages looks at the ctimes that a file had before its recorded changes.
func (c unseenCheck) checkImages(f *snapshot.FileHistory, windows []Window) error {
	l := c.plan.layout
	if f.Outside {
		return nil
	}
	for _, s := range f.Seen {
		w := unexplained(l.History, windows, f.FID, s.Link, s.Ctime)
		if w == nil || s.Arrives {
			continue
		}
		if link, inScope := c.plan.selection.oldName(f); inScope {
			return errUnseen(l.PathThen(link), w.Why)
		}
		if f.FID == c.tree.Root && c.plan.selection.scope.whole() {
			return errUnseen(c.tree.Dir, w.Why)
		}
	}
	return nil
}

// checkTree looks at the present ctimes of a file and of all below it, or only of those that have undo.
func (c unseenCheck) checkTree(ctx context.Context, top format.FID, windows []Window, coveredOnly bool) error {
	l := c.plan.layout
	judge := func(f *tree.File, link tree.Link) error {
		w := unexplained(l.History, windows, f.FID, link, f.Changed())
		if w == nil {
			return nil
		}
		_, places, err := c.tree.Locate(ctx, f.FID, tree.OneName)
		if l.Found(err) && (!coveredOnly || c.plan.selection.coverage.Covers(f.FID, places...)) {
			return errUnseen(places[0].Path, w.Why)
		}
		return nil
	}

	f, err := c.tree.Stat(top)
	if !l.Found(err) || f.Nlink == 0 {
		return nil
	}
	if err := judge(&f, tree.Link{}); err != nil || !f.IsDir() {
		return err
	}
	// The refusal is kept aside, as Walk would take its errno for that of a file which has vanished.
	var refusal error
	err = c.tree.Walk(ctx, top, func(dir format.FID, fd int, entries []tree.Dirent) error {
		for _, d := range entries {
			f, err := c.tree.StatAt(fd, d.Name)
			if !l.Found(err) {
				continue
			}
			if refusal = judge(&f, tree.Link{Parent: dir, Name: d.Name}); refusal != nil {
				return syscall.ECANCELED
			}
		}
		return nil
	})
	if refusal != nil {
		return refusal
	}
	return err
}

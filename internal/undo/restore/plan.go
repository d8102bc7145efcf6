package restore

import (
	"cmp"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// Plan is the way from the present to the state that a history describes.
type Plan struct {
	layout    *snapshot.Layout
	selection *selection
	// batch says that all of the history counts, and that no user is at work.
	batch bool
	// staged has the new files of a batch, with their names in its stage.
	staged map[format.FID]string

	// fill are the names to give back, parents first.
	fill []slot
	// clear are the names to take from the files that have them, children first.
	clear []slot
	// spare has the names in clear of each file. One of those can be renamed into a slot of fill.
	spare   map[format.FID][]tree.Link
	repairs []repair
}

// slot is a name and a file, with what it takes to order the work on it.
type slot struct {
	link  tree.Link
	fid   format.FID
	mode  uint32
	path  string
	depth int
}

func (s slot) isDir() bool { return s.mode&unix.S_IFMT == unix.S_IFDIR }

// repair is a file whose contents or attributes may have to be put back.
type repair struct {
	file *snapshot.FileHistory
	// link is a name that the file has once all names are back. It is zero for the top.
	link      tree.Link
	path      string
	timesOnly bool
}

func conflict(path, problem string) error {
	return format.Errorf(syscall.ENOTEMPTY, "cannot roll back: %s %s", format.Quote(path), problem)
}

// PlanRollback plans the way back for a scope. The windows tell whether any file has lost its undo since.
func PlanRollback(l *snapshot.Layout, scope Scope, coverage journal.Coverage, windows []Window) (*Plan, error) {
	selected := newSelection(l, scope)
	selected.coverage = coverage
	selected.narrowed = slices.ContainsFunc(windows, func(w Window) bool { return w.Members && w.To > l.History.At.Time })
	p := &Plan{layout: l, selection: selected}
	return p, p.build()
}

func planBatch(l *snapshot.Layout, staged map[format.FID]string) (*Plan, error) {
	p := &Plan{layout: l, selection: newSelection(l, Scope{}), batch: true, staged: staged}
	return p, p.build()
}

func (p *Plan) build() error {
	l := p.layout
	leftAlone := map[format.FID]bool{} // The directories that have a change outside the scope.
	for link, n := range l.History.Names {
		if l.Now(link) == n.Then {
			continue
		}
		if !p.selection.holds(link) {
			leftAlone[link.Parent] = true
			continue
		}
		if err := p.addName(link, n.Then); err != nil {
			return err
		}
	}
	slices.SortFunc(p.fill, func(a, b slot) int { return cmp.Or(a.depth-b.depth, cmp.Compare(a.path, b.path)) })
	slices.SortFunc(p.clear, func(a, b slot) int { return cmp.Or(b.depth-a.depth, cmp.Compare(a.path, b.path)) })
	p.spare = map[format.FID][]tree.Link{}
	for _, s := range p.clear {
		p.spare[s.fid] = append(p.spare[s.fid], s.link)
	}

	for _, f := range l.History.Files {
		if r, needed := p.repairOf(f, leftAlone); needed {
			p.repairs = append(p.repairs, r)
		}
	}
	slices.SortFunc(p.repairs, func(a, b repair) int { return cmp.Compare(a.path, b.path) })
	return l.Err()
}

// addName plans for a name to go from the file that has it, if any, to the one that had it, if any.
func (p *Plan) addName(link tree.Link, then format.FID) error {
	l := p.layout
	slotOf := func(chain snapshot.Chain, fid format.FID, mode uint32) slot {
		return slot{link: link, fid: fid, mode: mode, path: l.Place(chain).Path, depth: len(chain.Links)}
	}
	if now := l.Occupant(link); now != nil {
		p.clear = append(p.clear, slotOf(l.ChainNow(link), now.FID, now.Mode))
	}
	if f := l.History.Files[then]; f != nil {
		chain := l.ChainThen(link)
		if !chain.Whole {
			return conflict(l.PathNow(link), "was in a directory that cannot be brought back")
		}
		p.fill = append(p.fill, slotOf(chain, then, f.Attrs.Mode))
	}
	return nil
}

// repairOf reports whether a file's own state is to be put back, and how.
func (p *Plan) repairOf(f *snapshot.FileHistory, leftAlone map[format.FID]bool) (repair, bool) {
	l := p.layout
	if !f.Changed || f.Born > l.History.At.Epoch {
		return repair{}, false
	}
	r := repair{file: f, path: l.Tree.Dir}
	var inScope bool
	if f.FID == l.Tree.Root {
		inScope = p.selection.scope.whole() && (p.batch || f.Outside || p.selection.coverage.Covers(f.FID, tree.Place{}))
	} else {
		r.link, inScope = p.selection.oldName(f)
		if !inScope && f.Attrs.IsDir() {
			r.link, _ = l.LinkNow(f.FID)
		}
		r.path = l.PathThen(r.link)
	}
	if inScope && (p.batch || !f.Outside) {
		return r, true
	}

	// A directory beside the scope gets its times back only if nothing else has changed in it.
	r.timesOnly = true
	holdsRoot := slices.ContainsFunc(p.selection.scope.Roots, func(root storedLink) bool { return root.Dir == f.FID })
	if (!inScope && !holdsRoot) || leftAlone[f.FID] {
		return r, false
	}
	now, err := l.Tree.Stat(f.FID)
	if err != nil || now.Nlink == 0 {
		return r, false
	}
	lastImaged := f.Seen[len(f.Seen)-1].At
	return r, !f.Outside || now.Changed() <= lastImaged+tree.ClockSlack
}

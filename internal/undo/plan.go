package undo

import (
	"cmp"
	"maps"
	"slices"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// Action is a kind of difference that a rollback removes.
type Action string

// The actions.
const (
	ActionRestore Action = "restore" // a name comes back
	ActionRemove  Action = "remove"
	ActionRename  Action = "rename"
	ActionContent Action = "content"
	ActionAttrib  Action = "attrib"
)

// Difference is one thing that a rollback changes.
type Difference struct {
	Action Action
	Mode   uint32
	Path   string
	From   string // where a renamed file is now
}

// slot is a name, with what it takes to order work on it.
type slot struct {
	link  tree.Link
	fid   format.FID
	mode  uint32
	path  string
	depth int
}

// repair is a file whose contents or attributes may have to be put back.
type repair struct {
	*fileHistory
	link      tree.Link // zero for the top
	path      string
	timesOnly bool
}

// plan is the way from the present to a boundary.
type plan struct {
	*layout
	undo     *Undo
	scope    scope
	heldDirs map[format.FID]bool
	// narrowed says that some images may be of files which no longer have undo.
	narrowed bool
	// batch says that all of the history counts, and that no user is at work.
	batch  bool
	staged map[format.FID]string // the new files of a batch

	fill    []slot // names to give back, parents first
	clear   []slot // names to take from the files that have them, children first
	spare   map[format.FID][]tree.Link
	repairs []repair
}

func conflict(path, problem string) error {
	return format.Errorf(syscall.ENOTEMPTY, "cannot roll back: %s %s", format.Quote(path), problem)
}

func (u *Undo) newPlan(l *layout, s scope) (*plan, error) {
	p := &plan{layout: l, undo: u, scope: s, heldDirs: map[format.FID]bool{}, spare: map[format.FID][]tree.Link{}}
	u.mu.Lock()
	p.narrowed = slices.ContainsFunc(u.Windows, func(w window) bool { return w.Members && w.To > l.to.Time })
	u.mu.Unlock()
	return p.build()
}

func (u *Undo) planBatch(l *layout, staged map[format.FID]string) (*plan, error) {
	return (&plan{layout: l, undo: u, batch: true, staged: staged, spare: map[format.FID][]tree.Link{}}).build()
}

func (p *plan) build() (*plan, error) {
	leftAlone := map[format.FID]bool{} // directories with a change outside the scope
	for link, n := range p.names {
		now := p.occupant(link)
		if fidOf(now) == n.target {
			continue
		}
		if !p.holds(link) {
			leftAlone[link.Parent] = true
			continue
		}
		if now != nil {
			chain, _ := p.chain(link, p.linkNow)
			p.clear = append(p.clear, slot{link, now.FID, now.Mode, p.place(chain).Path, len(chain)})
		}
		if f := p.files[n.target]; f != nil {
			chain, whole := p.chain(link, p.linkThen)
			if !whole {
				return nil, conflict(p.pathNow(link), "was in a directory that cannot be brought back")
			}
			p.fill = append(p.fill, slot{link, n.target, f.Attrs.Mode, p.place(chain).Path, len(chain)})
		}
	}
	slices.SortFunc(p.fill, func(a, b slot) int { return cmp.Or(a.depth-b.depth, cmp.Compare(a.path, b.path)) })
	slices.SortFunc(p.clear, func(a, b slot) int { return cmp.Or(b.depth-a.depth, cmp.Compare(a.path, b.path)) })
	for _, s := range p.clear {
		p.spare[s.fid] = append(p.spare[s.fid], s.link)
	}
	for _, f := range p.files {
		if r, needed := p.repairOf(f, leftAlone); needed {
			p.repairs = append(p.repairs, r)
		}
	}
	slices.SortFunc(p.repairs, func(a, b repair) int { return cmp.Compare(a.path, b.path) })
	return p, p.failed
}

func (p *plan) repairOf(f *fileHistory, leftAlone map[format.FID]bool) (repair, bool) {
	r := repair{fileHistory: f, path: p.tree.Dir}
	if !f.changed || f.Born > p.to.Epoch {
		return r, false
	}
	inScope := p.scope.whole() && (p.batch || f.outside || p.undo.covering(f.FID, tree.Place{}) != nil)
	if f.FID != p.tree.Root {
		if r.link, inScope = p.nameThen(f); !inScope && f.Attrs.isDir() {
			r.link, _ = p.linkNow(f.FID)
		}
		r.path = p.pathThen(r.link)
	}
	if inScope && (p.batch || !f.outside) {
		return r, true
	}
	// A directory beside the scope gets its times back only if nothing else has changed in it.
	holdsRoot := slices.ContainsFunc(p.scope.Roots, func(s storedLink) bool { return s.Dir == f.FID })
	now, err := p.tree.Stat(f.FID)
	r.timesOnly = true
	return r, (inScope || holdsRoot) && !leftAlone[f.FID] && err == nil && now.Nlink > 0 &&
		(!f.outside || now.Changed() <= f.seen[len(f.seen)-1].at+tree.ClockSlack)
}

// differences lists what the plan changes, by path.
func (p *plan) differences() []Difference {
	var list []Difference
	spare := maps.Clone(p.spare)
	moved, filled := map[tree.Link]bool{}, map[format.FID]bool{}
	for _, s := range p.fill {
		d := Difference{Action: ActionRestore, Mode: s.mode, Path: s.path}
		if from := spare[s.fid]; len(from) > 0 {
			d.Action, d.From, moved[from[0]], spare[s.fid] = ActionRename, p.pathNow(from[0]), true, from[1:]
		}
		list, filled[s.fid] = append(list, d), d.Action == ActionRestore
	}
	for _, s := range p.clear {
		if !moved[s.link] {
			list = append(list, Difference{Action: ActionRemove, Mode: s.mode, Path: s.path})
		}
	}
	for _, r := range p.repairs {
		if filled[r.FID] {
			continue
		}
		var todo work
		p.note(p.tree.With(r.FID, func(fd int) (err error) {
			todo, err = p.undo.workOn(r, fd)
			return err
		}))
		if todo.content {
			list = append(list, Difference{Action: ActionContent, Mode: r.Attrs.Mode, Path: r.path})
		} else if todo.changed != 0 {
			list = append(list, Difference{Action: ActionAttrib, Mode: r.Attrs.Mode, Path: r.path})
		}
	}
	slices.SortStableFunc(list, func(a, b Difference) int { return cmp.Compare(a.Path, b.Path) })
	return list
}

package undo

import (
	"cmp"
	"maps"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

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
	inScope := p.scope.whole() && (f.outside || p.undo.covering(f.FID, tree.Place{}) != nil)
	if f.FID != p.tree.Root {
		if r.link, inScope = p.nameThen(f); !inScope && f.Attrs.isDir() {
			r.link, _ = p.linkNow(f.FID)
		}
		r.path = p.pathThen(r.link)
	}
	if inScope && !f.outside {
		return r, true
	}
	// A directory beside the scope gets its times back only if nothing else has changed in it.
	holdsRoot := slices.ContainsFunc(p.scope.Roots, func(s storedLink) bool { return s.Dir == f.FID })
	now, err := p.tree.Stat(f.FID)
	r.timesOnly = true
	return r, (inScope || holdsRoot) && !leftAlone[f.FID] && err == nil && now.Nlink > 0 &&
		(!f.outside || now.Changed() <= f.seen[len(f.seen)-1].at+tree.ClockSlack)
}

// check refuses a plan that could not be carried out whole, or would reach beyond its scope.
func (p *plan) check() error {
	wanted := map[format.FID]bool{}
	for _, s := range p.fill {
		wanted[s.fid] = true
	}
	for link, n := range p.names {
		now := p.now(link)
		switch held := p.holds(link); {
		case now == n.target:
		case !held && wanted[now] && len(p.spare[now]) == 0 && p.occupant(link).IsDir(), !held && wanted[now] && p.movedTo(link):
			return conflict(p.pathNow(link), "was moved there from inside what is rolled back; that must hold both places")
		case !held && len(p.spare[n.target]) > 0 && !wanted[n.target]:
			return conflict(p.pathThen(link), "was moved from there into what is rolled back; that must hold both places")
		case held && n.last.Flags&outside != 0 && !now.IsZero() && now != n.last.After && now != n.last.Before:
			return conflict(p.pathNow(link), "is in the way, and is in no fileset with undo; move it away first")
		}
	}
	for _, s := range p.fill {
		if err := p.checkSource(s); err != nil {
			return err
		}
	}
	for _, s := range p.clear {
		if s.mode&unix.S_IFMT == unix.S_IFDIR && !wanted[s.fid] {
			if err := p.checkEmptied(s); err != nil {
				return err
			}
		}
	}
	return cmp.Or(p.checkSaved(), p.failed)
}

// movedTo reports whether the file at a name has it in place of one that it had.
func (p *plan) movedTo(link tree.Link) bool {
	f := p.occupant(link)
	return uint32(f.Nlink) <= p.files[f.FID].Links && len(p.spare[f.FID]) == 0
}

func (p *plan) checkSource(s slot) error {
	if len(p.spare[s.fid]) > 0 || p.undo.parkedIn(s.fid) != 0 {
		return nil
	}
	f, err := p.tree.Stat(s.fid)
	switch {
	case !p.note(err) || f.Nlink == 0:
		return conflict(s.path, "was deleted outside the filesets with undo")
	case f.IsDir() || slices.ContainsFunc(p.absences, func(a *absence) bool { return a.fid == s.fid && a.to == 0 }):
		return conflict(s.path, "was moved out of the filesets with undo, and then moved again")
	}
	return nil
}

func (p *plan) checkEmptied(dir slot) error {
	return p.tree.List(dir.fid, func(_ int, entries []tree.Dirent) error {
		for _, d := range entries {
			link := tree.Link{Parent: dir.fid, Name: d.Name}
			if n := p.names[link]; n == nil || !n.target.IsZero() {
				return conflict(tree.Join(dir.path, d.Name), "has no undo, and is in a directory that would be removed")
			}
		}
		return nil
	})
}

// checkSaved makes sure that the old data is there, and that there is room to put it back.
func (p *plan) checkSaved() error {
	sizes := map[segmentID]int64{}
	var needed int64
	for _, r := range p.repairs {
		for _, piece := range r.pieces {
			if piece.Saved == hole {
				continue
			}
			if _, known := sizes[piece.segment]; !known {
				var st unix.Stat_t
				p.note(unix.Fstatat(p.undo.dirFD(), piece.segment.name()+"/"+dataName, &st, 0))
				sizes[piece.segment] = st.Size
			}
			if needed += piece.Length; piece.Saved+piece.Length > sizes[piece.segment] {
				return format.Errorf(syscall.EBADMSG, "cannot roll back: the old data of %s is missing", format.Quote(r.path))
			}
		}
	}
	var fs unix.Statfs_t
	if p.note(unix.Fstatfs(p.tree.FD(), &fs)) && fs.Blocks > 0 && !p.tree.SharesBlocks() && int64(fs.Bfree)*fs.Frsize < needed {
		return format.Errorf(syscall.ENOSPC, "cannot roll back: that needs %d bytes of free space", needed)
	}
	return nil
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

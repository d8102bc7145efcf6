package restore

import (
	"cmp"
	"maps"
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// Action is a kind of difference that a plan removes.
type Action string

// The actions.
const (
	ActionRestore Action = "restore" // A name comes back.
	ActionRemove  Action = "remove"
	ActionRename  Action = "rename"
	ActionContent Action = "content"
	ActionAttrib  Action = "attrib"
)

// Difference is one thing that a plan changes.
type Difference struct {
	Action Action
	Mode   uint32
	Path   string
	// From is where a renamed file is now.
	From string
}

// Differences lists what a plan would change, by path. With an error the list may lack some files.
func (r *Restorer) Differences(p *Plan) ([]Difference, error) {
	list, restored := p.nameDifferences()
	for _, job := range p.repairs {
		if restored[job.file.FID] {
			continue
		}
		var todo work
		p.layout.Found(r.journal.Tree.With(job.file.FID, func(fd int) (err error) {
			todo, err = workOn(r.journal, job, fd)
			return err
		}))
		if todo.content {
			list = append(list, Difference{Action: ActionContent, Mode: job.file.Attrs.Mode, Path: job.path})
		} else if todo.changed != 0 {
			list = append(list, Difference{Action: ActionAttrib, Mode: job.file.Attrs.Mode, Path: job.path})
		}
	}
	slices.SortStableFunc(list, func(a, b Difference) int { return cmp.Compare(a.Path, b.Path) })
	return list, p.layout.Err()
}

// nameDifferences also returns the files that come back whole, of which no more need be said.
func (p *Plan) nameDifferences() (list []Difference, restored map[format.FID]bool) {
	restored = map[format.FID]bool{}
	moved := map[tree.Link]bool{}
	spare := maps.Clone(p.spare)
	for _, s := range p.fill {
		d := Difference{Action: ActionRestore, Mode: s.mode, Path: s.path}
		if from := spare[s.fid]; len(from) > 0 {
			d.Action = ActionRename
			d.From = p.layout.PathNow(from[0])
			moved[from[0]] = true
			spare[s.fid] = from[1:]
		}
		list = append(list, d)
		restored[s.fid] = d.Action == ActionRestore
	}
	for _, s := range p.clear {
		if !moved[s.link] {
			list = append(list, Difference{Action: ActionRemove, Mode: s.mode, Path: s.path})
		}
	}
	return list, restored
}

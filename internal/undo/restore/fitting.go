package restore

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

func misfit(path, problem string) error {
	return fmt.Errorf("%w: %s %s", ErrMisfit, format.Quote(path), problem)
}

// fitting checks a batch against the tree, and turns it into images like those of a rollback.
type fitting struct {
	batch  *Batch
	stage  *Stage
	tree   *tree.Tree
	layout *snapshot.Layout
	// nameCount has how many names each file gets.
	nameCount map[format.FID]int
	// allowed has the files that the batch is known to be allowed to change.
	allowed map[format.FID]bool
	images  []byte
}

// fit returns the plan of a batch, and its images in their stored form.
func (s *Stage) fit(b *Batch) (*Plan, []byte, error) {
	f := &fitting{
		batch:     b,
		stage:     s,
		tree:      s.tree,
		layout:    snapshot.NewLayout(snapshot.PresentOf(s.tree), snapshot.NewHistory(journal.Boundary{})),
		nameCount: map[format.FID]int{},
		allowed:   map[format.FID]bool{},
	}
	for _, t := range b.Names {
		f.nameCount[t.FID]++
	}
	for _, step := range []func() error{f.addImpliedNames, f.checkAllowed, f.checkConflicts, f.makeImages} {
		err := step()
		if err := errors.Join(err, f.layout.Err()); err != nil {
			return nil, nil, err
		}
	}
	f.layout.Reindex()
	if err := f.checkIsTree(); err != nil {
		return nil, nil, err
	}
	p, err := planBatch(f.layout, s.files)
	return p, f.images, err
}

func (f *fitting) isStaged(fid format.FID) bool { return f.stage.files[fid] != "" }

// addImpliedNames adds the names that must go though the sender could not know them, or may not
// tell: those in a directory that is listed or that goes, and the old name of one that moves.
func (f *fitting) addImpliedNames() error {
	names := f.batch.Names
	todo := slices.Collect(maps.Keys(names))
	free := func(link tree.Link, by journal.Origin) {
		if _, has := names[link]; !has {
			names[link] = Target{By: by}
			todo = append(todo, link)
		}
	}
	empty := func(dir format.FID, by journal.Origin) error {
		return f.tree.List(dir, func(_ int, entries []tree.Dirent) error {
			for _, d := range entries {
				free(tree.Link{Parent: dir, Name: d.Name}, by)
			}
			return nil
		})
	}

	for _, dir := range f.batch.Listed {
		if err := empty(dir, journal.Origin{Caller: format.UnknownCaller()}); err != nil {
			return err
		}
	}
	for len(todo) > 0 {
		link := todo[len(todo)-1]
		todo = todo[:len(todo)-1]
		target := names[link]
		if f.isStaged(link.Parent) {
			f.layout.AssumeFree(link)
		}
		if now := f.layout.Occupant(link); now != nil && now.IsDir() && f.nameCount[now.FID] == 0 {
			if err := empty(now.FID, target.By); err != nil {
				return err
			}
		}
		if file := f.batch.Files[target.FID]; file != nil && file.IsDir() {
			if old, inTree := f.layout.LinkNow(target.FID); inTree {
				free(old, target.By)
			}
		}
	}
	return nil
}

// mayChange reports whether the batch may change a file that has this name.
func (f *fitting) mayChange(fid format.FID, link tree.Link) bool {
	if f.isStaged(fid) || f.allowed[fid] {
		return true
	}
	chain := snapshot.Chain{Whole: true}
	if fid != f.tree.Root {
		chain = f.layout.ChainNow(link)
	}
	f.allowed[fid] = chain.Whole && f.batch.Holds(fid, f.layout.Place(chain))
	return f.allowed[fid]
}

func (f *fitting) mayChangeDir(dir format.FID) bool {
	link, _ := f.layout.LinkNow(dir)
	return f.mayChange(dir, link)
}

// checkAllowed refuses a batch that reaches beyond its fileset.
func (f *fitting) checkAllowed() error {
	// The FID is zero if the state is elsewhere.
	stateDir, _ := f.tree.FIDAt(f.tree.FD(), format.StateDirName)
	for link, target := range f.batch.Names {
		now := f.layout.Now(link)
		if f.tree.Reserved(link.Parent, link.Name) || (!now.IsZero() && now == stateDir) {
			return misfit(link.Name, "is reserved")
		}
		if now != target.FID && !f.mayChangeDir(link.Parent) {
			return misfit(link.Name, "is outside the fileset")
		}
		if target.FID.IsZero() {
			continue
		}
		file := f.batch.Files[target.FID]
		if file == nil || target.FID == f.tree.Root || (file.IsDir() && f.nameCount[target.FID] > 1) {
			return misfit(link.Name, "is given to a file that cannot have it")
		}
	}

	for fid, file := range f.batch.Files {
		// A file that has yet to get its name is judged by that name's directory, above.
		allowed := true
		if file.IsDir() {
			allowed = f.mayChangeDir(fid)
		} else if f.layout.Now(file.Link) == fid {
			allowed = f.mayChange(fid, file.Link)
		}
		if !allowed {
			return misfit(fid.String(), "is outside the fileset")
		}
	}
	return nil
}

// checkIsTree refuses a batch that would leave a name or a file hanging from nothing.
func (f *fitting) checkIsTree() error {
	for link, target := range f.batch.Names {
		if !target.FID.IsZero() && !f.layout.ChainThen(link).Whole {
			return misfit(link.Name, "is in a directory that has no place")
		}
	}
	for fid, file := range f.batch.Files {
		if fid != f.tree.Root && (file.Link.Parent.IsZero() || f.layout.Then(file.Link) != fid) {
			return misfit(fid.String(), "has no name")
		}
	}
	return nil
}

func (f *fitting) makeImages() error {
	for link, target := range f.batch.Names {
		image := journal.NameImage{NameHead: journal.NameHead{Dir: link.Parent, Before: target.FID}, Name: link.Name}
		f.addRecord(&journal.Record{By: target.By, Names: []journal.NameImage{image}})
	}
	for fid, file := range f.batch.Files {
		image, err := f.imageOf(fid, file)
		if err != nil {
			return err
		}
		f.addRecord(&journal.Record{By: file.By, Files: []journal.FileImage{image}})
	}
	return nil
}

func (f *fitting) addRecord(r *journal.Record) {
	r.Segment = stageOf(f.stage.Peer)
	r.By.Via = f.stage.Peer
	f.layout.History.Add(r)
	f.images = appendImages(f.images, r)
}

func (f *fitting) imageOf(fid format.FID, file *FileTarget) (journal.FileImage, error) {
	head := journal.FileHead{FID: fid, Dir: file.Link.Parent, Attrs: file.Attributes}
	image := journal.FileImage{FileHead: head, Name: file.Link.Name}
	if file.Finished {
		image.Flags |= journal.Closes
	}
	if !file.Own {
		image.Flags |= journal.Incidental
	}
	for _, p := range file.Patches {
		image.Extents = append(image.Extents, p.extent)
	}
	if f.isStaged(fid) {
		return image, nil
	}
	var err error
	image.Xattrs, err = f.stage.writer.PutXattrs(file.Xattrs)
	image.Flags |= journal.HasXattrs
	return image, err
}

package undo

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
)

// Batch is the state that a part of the tree is to have. It becomes images like those
// of a rollback, so that one plan and one runner serve both.
type Batch struct {
	To    Position
	Names map[tree.Link]Target
	// Listed are the directories that are to have no other names.
	Listed []format.FID
	Files  map[format.FID]*FileTarget
	// Holds reports whether the batch may change a file of the tree, or the names in it.
	Holds func(format.FID, tree.Place) bool
	// Since, unless it is 0, makes a conflict of all that has been changed here after it.
	Since format.Time
}

// Target is the file that is to have a name, or zero.
type Target struct {
	FID format.FID
	// Was is the file that the sender took the name from, if Logged.
	Was    format.FID
	Logged bool
	By     Origin
}

// FileTarget is how a file is to be.
type FileTarget struct {
	Spec
	Link    tree.Link // a name that it is to have; zero for the top
	Patches []Patch
	// Own and Finished are as in a FileChange.
	Own, Finished bool
	By            Origin
}

var (
	// ErrConflict says that both sides have changed the same file.
	ErrConflict = errors.New("was changed on both sides")
	// ErrMisfit says that a batch does not describe a tree, given the one that is here.
	ErrMisfit = format.Errorf(syscall.EPROTO, "the batch does not fit the tree")
)

func misfit(path, problem string) error {
	return fmt.Errorf("%w: %s %s", ErrMisfit, format.Quote(path), problem)
}

// fitting turns a batch into a plan. Nothing else may change the tree meanwhile.
type fitting struct {
	*Batch
	*layout
	stage   *Stage
	housed  map[format.FID]int // how many names each file gets
	allowed map[format.FID]bool
	encoded []byte
}

func (s *Stage) plan(b *Batch) (*plan, []byte, error) {
	f := &fitting{Batch: b, layout: newLayout(s.undo.cfg.Tree, newHistory(Boundary{})), stage: s, housed: map[format.FID]int{}, allowed: map[format.FID]bool{}}
	for _, step := range []func() error{f.imply, f.checkNames, f.checkConflicts, f.makeImages} {
		if err := errors.Join(step(), f.failed); err != nil {
			return nil, nil, err
		}
	}
	f.findHomes()
	for link, t := range b.Names {
		if _, whole := f.chain(link, f.linkThen); !whole && !t.FID.IsZero() {
			return nil, nil, misfit(link.Name, "is in a directory that has no place")
		}
	}
	for fid, file := range b.Files {
		if fid != f.tree.Root && (file.Link.Parent.IsZero() || f.then(file.Link) != fid) {
			return nil, nil, misfit(fid.String(), "has no name")
		}
	}
	p, err := s.undo.planBatch(f.layout, s.files)
	return p, f.encoded, err
}

// imply adds the names that must go though the sender could not know them, or may not
// tell: in a listed directory or one that goes, and the old name of one that moves.
func (f *fitting) imply() error {
	for _, t := range f.Names {
		f.housed[t.FID]++
	}
	todo := slices.Collect(maps.Keys(f.Names))
	free := func(link tree.Link, by Origin) {
		if _, has := f.Names[link]; !has {
			f.Names[link], todo = Target{By: by}, append(todo, link)
		}
	}
	empty := func(dir format.FID, by Origin) error {
		return f.tree.List(dir, func(_ int, entries []tree.Dirent) error {
			for _, d := range entries {
				free(tree.Link{Parent: dir, Name: d.Name}, by)
			}
			return nil
		})
	}
	for _, dir := range f.Listed {
		if err := empty(dir, Origin{Caller: format.UnknownCaller()}); err != nil {
			return err
		}
	}
	for len(todo) > 0 {
		link := todo[len(todo)-1]
		todo = todo[:len(todo)-1]
		t := f.Names[link]
		if f.staged(link.Parent) {
			f.occupants[link] = nil
		}
		if in := f.occupant(link); in != nil && in.IsDir() && f.housed[in.FID] == 0 {
			if err := empty(in.FID, t.By); err != nil {
				return err
			}
		}
		if file := f.Files[t.FID]; file != nil && file.isDir() {
			if old, inTree := f.linkNow(t.FID); inTree {
				free(old, t.By)
			}
		}
	}
	return nil
}

func (f *fitting) staged(fid format.FID) bool { return f.stage.files[fid] != "" }

// may reports whether the batch may change a directory, or a file with this name.
func (f *fitting) may(fid format.FID, link tree.Link) bool {
	if f.staged(fid) || f.allowed[fid] {
		return true
	}
	chain, whole := f.chain(link, f.linkNow)
	if fid == f.tree.Root {
		chain, whole = nil, true
	}
	f.allowed[fid] = whole && f.Holds(fid, f.place(chain))
	return f.allowed[fid]
}

func (f *fitting) mayDir(dir format.FID) bool {
	link, _ := f.linkNow(dir)
	return f.may(dir, link)
}

func (f *fitting) checkNames() error {
	state, _ := f.tree.FIDAt(f.tree.FD(), format.StateDirName)
	for link, t := range f.Names {
		file := f.Files[t.FID]
		switch now := f.now(link); {
		case f.tree.Reserved(link.Parent, link.Name) || (!now.IsZero() && now == state):
			return misfit(link.Name, "is reserved")
		case now != t.FID && !f.mayDir(link.Parent):
			return misfit(link.Name, "is outside the fileset")
		case t.FID.IsZero():
		case file == nil || t.FID == f.tree.Root || (file.isDir() && f.housed[t.FID] > 1):
			return misfit(link.Name, "is given to a file that cannot have it")
		}
	}
	for fid, file := range f.Files {
		if file.isDir() && !f.mayDir(fid) || !file.isDir() && f.now(file.Link) == fid && !f.may(fid, file.Link) {
			return misfit(fid.String(), "is outside the fileset")
		}
	}
	return nil
}

// checkConflicts also drops from the batch the files that only this side has changed.
func (f *fitting) checkConflicts() error {
	if f.Since == 0 {
		return nil
	}
	touched := func(fid format.FID, dirsToo bool) bool {
		if fid.IsZero() || f.staged(fid) {
			return false
		}
		now, err := f.tree.Stat(fid)
		return !f.note(err) || (now.Changed() > f.Since && (dirsToo || !now.IsDir()))
	}
	// A name that both have freed is no conflict, unless its file lives on here.
	movedOn := func(fid format.FID) bool {
		now, err := f.tree.Stat(fid)
		return err == nil && now.Nlink > 0 && now.Changed() > f.Since
	}
	for link, t := range f.Names {
		now := f.now(link)
		differs := touched(now, f.housed[now] == 0) || touched(t.FID, false) || (t.Logged && now != t.Was) || (!t.Logged && touched(link.Parent, true))
		if (now != t.FID && differs) || (t.Logged && now != t.Was && movedOn(t.Was)) {
			return fmt.Errorf("%s %w", format.Quote(f.pathNow(link)), ErrConflict)
		}
	}
	for fid, file := range f.Files {
		if !touched(fid, true) {
			continue
		}
		if file.Own {
			return fmt.Errorf("%s %w", format.Quote(f.pathNow(file.Link)), ErrConflict)
		}
		file.Patches, file.Xattrs = nil, nil
		f.note(f.tree.With(fid, func(fd int) (err error) {
			now, err := f.tree.StatAt(fd, "")
			if file.Attributes = AttributesOf(&now.Stat_t); err == nil {
				file.Xattrs, err = tree.ReadXattrs(fd)
			}
			return err
		}))
	}
	return nil
}

func (f *fitting) makeImages() error {
	add := func(r *record) {
		r.Segment, r.by.Via = f.stage.segment.ID, f.stage.peer
		f.add(r)
		b := r.encode()
		f.encoded = append(binary.LittleEndian.AppendUint32(f.encoded, uint32(len(b))), b...)
	}
	for link, t := range f.Names {
		add(&record{by: t.By, names: []nameImage{{nameHead{Dir: link.Parent, Before: t.FID}, link.Name}}})
	}
	for fid, file := range f.Files {
		image := fileImage{fileHead: fileHead{FID: fid, Dir: file.Link.Parent, Attrs: file.Attributes}, text: file.Link.Name}
		if file.Finished {
			image.Flags |= closes
		}
		if !file.Own {
			image.Flags |= incidental
		}
		for _, p := range file.Patches {
			image.extents = append(image.extents, p.extent)
		}
		if !f.staged(fid) {
			saved, err := f.stage.segment.putXattrs(file.Xattrs)
			if image.Xattrs, image.Flags = saved, image.Flags|hasXattrs; err != nil {
				return err
			}
		}
		add(&record{by: file.By, files: []fileImage{image}})
	}
	return nil
}

// readPlan is the reverse of makeImages. It returns the new files that are still staged too.
func (u *Undo) readPlan(peer PeerID) (*plan, error) {
	stage, h, staged := stageOf(peer).name(), newHistory(Boundary{}), map[format.FID]string{}
	file, err := openAt(u.dirFD(), stage+"/"+planName, unix.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	c := &codec{b: make([]byte, info.Size()), reading: true}
	if _, err := file.ReadAt(c.b, 0); err != nil {
		return nil, err
	}
	for len(c.b) > 0 {
		var length uint32
		code32(c, &length)
		r, err := decodeRecord(0, c.take(min(int(length), len(c.b))))
		if err != nil {
			return nil, err
		}
		h.add(r)
	}
	for _, link := range slices.Collect(maps.Keys(h.names)) {
		h.names[asideOf(link, Boundary{})] = &nameHistory{by: h.names[link].by}
	}
	err = eachName(u.dirFD(), stage, func(dir int, name string) error {
		fid, err := u.cfg.Tree.FIDAt(dir, name)
		staged[fid] = name
		return err
	})
	if err != nil {
		return nil, err
	}
	return u.planBatch(newLayout(u.cfg.Tree, h), staged)
}

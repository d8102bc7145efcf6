package undo

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/changelog"
	"github.com/llfeed/llfeed/internal/tree"
)

// View is the tree as it was at a boundary, while changes go on. It is for one goroutine.
//
// Each answer is read from the present, and then corrected by the images so far. An
// image precedes its operation, so any change that the reading saw has one by then.
type View struct {
	At Position

	undo    *Undo
	tree    *tree.Tree
	history *history
	inDir   map[format.FID][]string    // the names that have images
	homes   map[format.FID][]tree.Link // those of them that each file had
	reader  *changelog.ImageReader
	lost    bool // guarded by the Undo's mu
}

// Snapshot is a file at a View's boundary.
type Snapshot struct {
	FID format.FID
	Attributes
	Ctime  format.Time
	Device uint64
	Links  uint64
	// Allocated is the space that it takes now.
	Allocated int64
}

// Child is a name in a directory, with its file.
type Child struct {
	Name string
	Snapshot
}

// OpenView ends the epoch, makes it durable, and keeps the tree as it then is for a
// peer. still runs between two operations, at that boundary.
func (u *Undo) OpenView(peer PeerID, still func()) (*View, error) {
	v := &View{undo: u, tree: u.cfg.Tree, inDir: map[format.FID][]string{}, homes: map[format.FID][]tree.Link{}}
	if err := v.pin(peer, still); err != nil {
		return nil, err
	}
	v.history, v.reader = newHistory(v.At.Boundary), u.cfg.Log.ImagesFrom(v.At.Cookie)
	if err := u.cfg.Log.Commit(); err != nil {
		v.Close()
		return nil, err
	}
	return v, nil
}

func (v *View) pin(peer PeerID, still func()) error {
	u := v.undo
	u.rolling.Lock() // Half a rollback is no state to show.
	defer u.rolling.Unlock()
	u.cfg.Log.PauseOperations()
	defer u.cfg.Log.ResumeOperations()
	still()
	u.mu.Lock()
	defer u.mu.Unlock()
	f := u.Followers[peer]
	if f == nil || u.Applying != nil {
		return format.Errorf(syscall.EAGAIN, "the tree is at no epoch boundary")
	}
	v.At = u.position()
	u.closeGaps(v.At.Boundary)
	f.Keep = min(f.Keep, v.At.Cookie)
	u.views = append(u.views, v)
	u.publish()
	return nil
}

// Close lets go of what was kept.
func (v *View) Close() {
	u := v.undo
	u.mu.Lock()
	defer u.mu.Unlock()
	u.views = slices.DeleteFunc(u.views, func(other *View) bool { return other == v })
	u.publish()
	u.stir()
}

// catchUp follows each reading of the present.
func (v *View) catchUp() error {
	err := readRecords(v.reader, v.undo.cfg.Log.Catalog().End(), func(r *record, _ int) error {
		for _, n := range r.names {
			if link := n.link(); v.history.names[link] == nil {
				v.inDir[link.Parent] = append(v.inDir[link.Parent], link.Name)
				if !n.Before.IsZero() {
					v.homes[n.Before] = append(v.homes[n.Before], link)
				}
			}
		}
		v.history.add(r)
		return nil
	})
	return cmp.Or(v.intact(), err)
}

func (v *View) intact() error {
	v.undo.mu.Lock()
	defer v.undo.mu.Unlock()
	if v.lost {
		return format.Errorf(syscall.EAGAIN, "there was no room to keep epoch %d while it was being sent", v.At.Epoch)
	}
	return nil
}

// then corrects a file of the present.
func (v *View) then(f *tree.File) Snapshot {
	s := Snapshot{f.FID, AttributesOf(&f.Stat_t), f.Changed(), f.Rdev, uint64(f.Nlink), f.Blocks * 512} //nolint:unconvert // Nlink has 32 bits on arm64.
	if h := v.history.files[f.FID]; h != nil {
		s.Attributes, s.Ctime, s.Links = h.Attrs, h.Ctime, uint64(h.Links)
	}
	return s
}

// Stat describes a file that had a name at the boundary.
func (v *View) Stat(fid format.FID) (Snapshot, error) {
	f, err := v.tree.Stat(fid)
	err = cmp.Or(v.catchUp(), err)
	return v.then(&f), err
}

// Details returns a file's xattrs, and its target if it is a symlink.
func (v *View) Details(s *Snapshot) (xattrs tree.Xattrs, target string, err error) {
	err = v.tree.With(s.FID, func(fd int) (err error) {
		if xattrs, err = tree.ReadXattrs(fd); err == nil && s.Kind() == unix.S_IFLNK {
			target, err = tree.Readlink(fd)
		}
		return err
	})
	if err = cmp.Or(v.catchUp(), err); err != nil {
		return nil, "", err
	}
	if h := v.history.files[s.FID]; h != nil && h.xattrs != nil {
		xattrs, err = v.undo.savedXattrs(h.xattrs)
	}
	return xattrs, target, err
}

// Lookup returns the file that had a name, or zero.
func (v *View) Lookup(link tree.Link) (format.FID, error) {
	f, err := v.tree.StatLink(link)
	if err := v.catchUp(); err != nil {
		return format.FID{}, err
	}
	if n := v.history.names[link]; n != nil {
		return n.target, nil
	}
	if tree.IsAbsent(err) || errors.Is(err, syscall.ENAMETOOLONG) || v.tree.Reserved(link.Parent, link.Name) {
		return format.FID{}, nil
	}
	return f.FID, err
}

// List returns what a directory held.
func (v *View) List(dir format.FID) ([]Child, error) {
	var names []string
	var files []tree.File
	err := v.tree.List(dir, func(fd int, entries []tree.Dirent) error {
		for _, d := range entries {
			if f, err := v.tree.StatAt(fd, d.Name); err == nil {
				names, files = append(names, d.Name), append(files, f)
			} else if !tree.IsAbsent(err) {
				return err
			}
		}
		return nil
	})
	if err = cmp.Or(v.catchUp(), err); err != nil {
		return nil, err
	}
	children := make([]Child, 0, len(names))
	for i, name := range names {
		if v.history.names[tree.Link{Parent: dir, Name: name}] == nil {
			children = append(children, Child{name, v.then(&files[i])})
		}
	}
	for _, name := range v.inDir[dir] { // Names that get images during the loop are dealt with above.
		if fid := v.history.names[tree.Link{Parent: dir, Name: name}].target; !fid.IsZero() {
			s, err := v.Stat(fid)
			if err != nil {
				return nil, err
			}
			children = append(children, Child{name, s})
		}
	}
	return children, nil
}

// LinkOfDir returns the name that a directory other than the top had, if it had one.
func (v *View) LinkOfDir(dir format.FID) (tree.Link, bool, error) {
	link, err := v.tree.LinkOfDir(dir)
	if err := v.catchUp(); err != nil {
		return tree.Link{}, false, err
	}
	if homes := v.homes[dir]; len(homes) > 0 {
		return homes[0], true, nil
	}
	if tree.IsAbsent(err) {
		return tree.Link{}, false, nil
	}
	return link, err == nil && v.history.names[link] == nil && !v.tree.Reserved(link.Parent, link.Name), err
}

// Links returns names that a file had, which may take a scan of the tree.
func (v *View) Links(ctx context.Context, fid format.FID, effort tree.Effort) ([]tree.Link, error) {
	_, places, err := v.tree.Locate(ctx, fid, effort)
	if tree.IsAbsent(err) {
		err = nil
	}
	if err = cmp.Or(v.catchUp(), err); err != nil {
		return nil, err
	}
	links := slices.Clone(v.homes[fid])
	for _, p := range places {
		if link := p.Link(); !link.Parent.IsZero() && v.history.names[link] == nil {
			links = append(links, link)
		}
	}
	return links, nil
}

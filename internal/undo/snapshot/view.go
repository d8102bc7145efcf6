package snapshot

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/journal"
)

// View is the tree as it was at a boundary, while changes go on. It is for one goroutine.
//
// Each answer is read from the present, and then corrected by the images so far. An image
// precedes its operation, so any change that the reading saw has one by then.
type View struct {
	At journal.Position

	tree    *tree.Tree
	dir     *journal.Dir
	pin     *journal.Pin
	reader  *journal.Reader
	history *History
	// inDir has the names that have images, and oldLinks those of them that each file had.
	inDir    map[format.FID][]string
	oldLinks map[format.FID][]tree.Link
}

// File is a file at a View's boundary.
type File struct {
	FID format.FID
	journal.Attributes
	Ctime  format.Time
	Device uint64
	Links  uint64
	// Allocated is the space that the file takes now.
	Allocated int64
}

// Child is a name in a directory, with its file.
type Child struct {
	Name string
	File
}

// NewView returns the view of a pin, which Close releases.
func NewView(j *journal.Journal, pin *journal.Pin) *View {
	return &View{
		At:       pin.At,
		tree:     j.Tree,
		dir:      j.Dir,
		pin:      pin,
		reader:   j.ReadFrom(pin.At.Address),
		history:  NewHistory(pin.At.Boundary),
		inDir:    map[format.FID][]string{},
		oldLinks: map[format.FID][]tree.Link{},
	}
}

// Close lets go of what was kept for the view.
func (v *View) Close() { v.pin.Release() }

// catchUp must follow each reading of the present.
func (v *View) catchUp() error {
	err := v.reader.ReadAll(func(r *journal.Record) error {
		for _, n := range r.Names {
			link := n.Link()
			if v.history.Names[link] != nil {
				continue
			}
			v.inDir[link.Parent] = append(v.inDir[link.Parent], link.Name)
			if !n.Before.IsZero() {
				v.oldLinks[n.Before] = append(v.oldLinks[n.Before], link)
			}
		}
		v.history.Add(r)
		return nil
	})
	return cmp.Or(v.checkIntact(), err)
}

func (v *View) checkIntact() error {
	if v.pin.Lost() {
		return format.Errorf(syscall.EAGAIN, "there was no room to keep epoch %d while it was being sent", v.At.Epoch)
	}
	return nil
}

// correct turns a file of the present into what it was.
func (v *View) correct(now *tree.File) File {
	f := File{
		FID:        now.FID,
		Attributes: journal.AttributesOf(&now.Stat_t),
		Ctime:      now.Changed(),
		Device:     now.Rdev,
		Links:      uint64(now.Nlink), //nolint:unconvert // Nlink has 32 bits on arm64.
		Allocated:  now.Blocks * 512,
	}
	if h := v.history.Files[now.FID]; h != nil {
		f.Attributes = h.Attrs
		f.Ctime = h.Ctime
		f.Links = uint64(h.Links)
	}
	return f
}

// Stat describes a file that had a name at the boundary.
func (v *View) Stat(fid format.FID) (File, error) {
	now, err := v.tree.Stat(fid)
	err = cmp.Or(v.catchUp(), err)
	return v.correct(&now), err
}

// Details returns a file's xattrs, and its target if it is a symlink.
func (v *View) Details(f *File) (xattrs tree.Xattrs, target string, err error) {
	err = v.tree.With(f.FID, func(fd int) (err error) {
		xattrs, err = tree.ReadXattrs(fd)
		if err == nil && f.Kind() == unix.S_IFLNK {
			target, err = tree.Readlink(fd)
		}
		return err
	})
	if err := cmp.Or(v.catchUp(), err); err != nil {
		return nil, "", err
	}
	if h := v.history.Files[f.FID]; h != nil && h.OldXattrs != nil {
		xattrs, err = v.dir.ReadXattrs(h.OldXattrs)
	}
	return xattrs, target, err
}

// Lookup returns the file that had a name, or zero.
func (v *View) Lookup(link tree.Link) (format.FID, error) {
	now, err := v.tree.StatLink(link)
	if err := v.catchUp(); err != nil {
		return format.FID{}, err
	}
	if n := v.history.Names[link]; n != nil {
		return n.Then, nil
	}
	if tree.IsAbsent(err) || errors.Is(err, syscall.ENAMETOOLONG) || v.tree.Reserved(link.Parent, link.Name) {
		return format.FID{}, nil
	}
	return now.FID, err
}

// List returns what a directory held.
func (v *View) List(dir format.FID) ([]Child, error) {
	var names []string
	var files []tree.File
	err := v.tree.List(dir, func(fd int, entries []tree.Dirent) error {
		for _, d := range entries {
			f, err := v.tree.StatAt(fd, d.Name)
			if tree.IsAbsent(err) {
				continue
			}
			if err != nil {
				return err
			}
			names = append(names, d.Name)
			files = append(files, f)
		}
		return nil
	})
	if err := cmp.Or(v.catchUp(), err); err != nil {
		return nil, err
	}

	children := make([]Child, 0, len(names))
	for i, name := range names {
		if v.history.Names[tree.Link{Parent: dir, Name: name}] == nil {
			children = append(children, Child{Name: name, File: v.correct(&files[i])})
		}
	}
	// A name that gets its first image during this loop has been dealt with above.
	for _, name := range v.inDir[dir] {
		fid := v.history.Names[tree.Link{Parent: dir, Name: name}].Then
		if fid.IsZero() {
			continue
		}
		f, err := v.Stat(fid)
		if err != nil {
			return nil, err
		}
		children = append(children, Child{Name: name, File: f})
	}
	return children, nil
}

// LinkOfDir returns the name that a directory other than the top had, if it had one.
func (v *View) LinkOfDir(dir format.FID) (tree.Link, bool, error) {
	link, err := v.tree.LinkOfDir(dir)
	if err := v.catchUp(); err != nil {
		return tree.Link{}, false, err
	}
	if links := v.oldLinks[dir]; len(links) > 0 {
		return links[0], true, nil
	}
	if tree.IsAbsent(err) {
		return tree.Link{}, false, nil
	}
	if err != nil {
		return link, false, err
	}
	return link, v.history.Names[link] == nil && !v.tree.Reserved(link.Parent, link.Name), nil
}

// Links returns names that a file had, which may take a scan of the tree.
func (v *View) Links(ctx context.Context, fid format.FID, effort tree.Effort) ([]tree.Link, error) {
	_, places, err := v.tree.Locate(ctx, fid, effort)
	if tree.IsAbsent(err) {
		err = nil
	}
	if err := cmp.Or(v.catchUp(), err); err != nil {
		return nil, err
	}
	links := slices.Clone(v.oldLinks[fid])
	for _, p := range places {
		if link := p.Link(); !link.Parent.IsZero() && v.history.Names[link] == nil {
			links = append(links, link)
		}
	}
	return links, nil
}

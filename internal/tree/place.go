package tree

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// Link is a name in a directory.
type Link struct {
	Parent format.FID
	Name   string
}

// Place is where a file is, or is to be.
type Place struct {
	Path string
	// Above holds the directories above it, the nearest first and the tree's top last.
	Above []format.FID
}

// Parent returns the directory that holds the place; it is zero for the tree's top.
func (p Place) Parent() format.FID {
	if len(p.Above) == 0 {
		return format.FID{}
	}
	return p.Above[0]
}

// Link returns the place's name.
func (p Place) Link() Link { return Link{Parent: p.Parent(), Name: Base(p.Path)} }

// Below returns the place of a name in the directory dir, which is at p.
func (p Place) Below(dir format.FID, name string) Place {
	return Place{Path: Join(p.Path, name), Above: append([]format.FID{dir}, p.Above...)}
}

// Resolve finds the file at an absolute path, following no symlink.
func (t *Tree) Resolve(path string) (File, Place, error) {
	fail := func(err error) (File, Place, error) {
		return File{}, Place{}, fmt.Errorf("%s: %w", format.Quote(path), err)
	}
	rel, inside := t.Rel(path)
	if !inside {
		return fail(format.Errorf(syscall.EXDEV, "outside the volume at %s", format.Quote(t.Dir)))
	}
	f, err := t.StatAt(t.fd, "")
	place := Place{Path: path}
	for name := range strings.SplitSeq(rel, "/") {
		if err != nil || rel == "" {
			break
		}
		switch {
		case name == "" || name == "." || name == "..":
			return fail(format.Errorf(syscall.EINVAL, "the path is not clean"))
		case t.Reserved(f.FID, name):
			return fail(format.Errorf(syscall.EINVAL, "%s holds the server's state, not files of the volume", name))
		}
		place.Above = append(place.Above, f.FID)
		f, err = t.StatLink(Link{Parent: f.FID, Name: name})
	}
	if err != nil {
		return fail(err)
	}
	slices.Reverse(place.Above)
	return f, place, nil
}

// PlaceOfDir finds a directory. It gives ENOENT or ESTALE if that is deleted or
// outside the tree.
func (t *Tree) PlaceOfDir(dir format.FID) (Place, error) {
	var names []string
	var place Place
	for dir != t.Root {
		link, err := t.LinkOfDir(dir)
		if err != nil {
			return Place{}, err
		}
		if t.Reserved(link.Parent, link.Name) {
			return Place{}, syscall.ENOENT
		}
		names = append(names, link.Name)
		place.Above = append(place.Above, link.Parent)
		dir = link.Parent
	}
	slices.Reverse(names)
	place.Path = t.Abs(strings.Join(names, "/"))
	return place, nil
}

// PlaceOfLink finds the directory of a name.
func (t *Tree) PlaceOfLink(link Link) (Place, error) {
	dir, err := t.PlaceOfDir(link.Parent)
	return dir.Below(link.Parent, link.Name), err
}

// LinkOfDir returns the name that a directory other than the top has now.
func (t *Tree) LinkOfDir(dir format.FID) (link Link, err error) {
	err = t.With(dir, func(fd int) (err error) {
		// A rename can take the directory away between the steps.
		for tried := (format.FID{}); ; tried = link.Parent {
			if link.Parent, err = t.FIDAt(fd, ".."); err != nil {
				return err
			}
			if link.Parent == dir { // The top of the file system.
				return syscall.ENOENT
			}
			link.Name = Base(kernelPath(fd))
			if t.Holds(link, dir) {
				return nil
			}
			if f, err := t.StatAt(fd, ""); err != nil || f.Nlink == 0 || tried == link.Parent {
				return syscall.ENOENT
			}
			if link.Name, err = t.search(link.Parent, dir); !IsGone(err) {
				return err
			}
		}
	})
	return link, err
}

// kernelPath returns what the kernel's cache knows of a file's path below the
// top of the mount. That may be stale, and is nothing beyond PATH_MAX.
func kernelPath(fd int) string {
	var buf [unix.PathMax]byte
	n, _ := unix.Readlink(FDPath(fd), buf[:])
	return string(buf[:max(n, 0)])
}

// Holds reports whether a name belongs to this file now.
func (t *Tree) Holds(link Link, fid format.FID) bool {
	var found format.FID
	err := t.With(link.Parent, func(dir int) (err error) {
		found, err = t.FIDAt(dir, link.Name)
		return err
	})
	return err == nil && found == fid && link.Name != ""
}

var errFound = errors.New("found")

// search lists a directory for the name of a file.
func (t *Tree) search(dir, fid format.FID) (name string, err error) {
	err = t.List(dir, func(_ int, entries []Dirent) error {
		if i := slices.IndexFunc(entries, func(d Dirent) bool { return d.Ino == fid.Seq }); i >= 0 {
			name = entries[i].Name
			return errFound
		}
		return nil
	})
	switch {
	case errors.Is(err, errFound):
		return name, nil
	case err == nil:
		return "", syscall.ENOENT
	}
	return "", err
}

package tree

import (
	"context"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// Effort says how far Locate goes.
type Effort int

// The efforts.
const (
	Known     Effort = iota // only names that are cached or hinted
	OneName                 // scan the tree if no name is known
	MostNames               // or if some are not, and no scan has left hints yet
	AllNames                // scan the tree unless every name is known
)

// Locate returns places that a file has now, at least one. It gives ENOENT if
// the file is deleted, outside the tree, or not found with this effort.
func (t *Tree) Locate(ctx context.Context, fid format.FID, effort Effort) (File, []Place, error) {
	var f File
	var cached string
	err := t.With(fid, func(fd int) (err error) {
		f, err = t.StatAt(fd, "")
		t.discountParked(&f)
		cached = kernelPath(fd)
		return err
	})
	var places []Place
	// Some file systems take generation 0 to mean any, and so may have opened another file.
	if err == nil && f.FID == fid && f.Nlink != 0 {
		places, err = t.placesOf(ctx, &f, cached, effort)
	}
	notFound := err == nil || IsAbsent(err) || format.ErrnoOf(err) == syscall.EINVAL
	if len(places) == 0 && notFound {
		err = format.Errorf(syscall.ENOENT, "no file in the volume has FID %v", fid)
	}
	return f, places, err
}

// placesOf finds the names of a file that exists. cached is its kernelPath.
func (t *Tree) placesOf(ctx context.Context, f *File, cached string, effort Effort) ([]Place, error) {
	if !f.IsDir() {
		return t.locateFile(ctx, f, cached, effort)
	}
	place, err := t.PlaceOfDir(f.FID)
	if err != nil {
		return nil, err
	}
	return []Place{place}, nil
}

// isEnough reports whether having found some of a file's names spares a scan of the tree.
func (t *Tree) isEnough(effort Effort, found int, f *File) bool {
	if effort == Known || found >= int(f.Nlink) {
		return true
	}
	oneWillDo := effort == OneName || (effort == MostNames && t.hinted.Load())
	return oneWillDo && found > 0
}

func (t *Tree) locateFile(ctx context.Context, f *File, cached string, effort Effort) ([]Place, error) {
	var places []Place
	add := func(p Place) {
		if !slices.ContainsFunc(places, func(q Place) bool { return q.Path == p.Path }) {
			places = append(places, p)
		}
	}
	addLink := func(link Link) {
		if !t.Holds(link, f.FID) {
			t.Hints.Remove(f.FID, link)
		} else if p, err := t.PlaceOfLink(link); err == nil {
			add(p)
		}
	}
	if found, p, err := t.Resolve(t.Abs(strings.TrimPrefix(cached, "/"))); err == nil && found.FID == f.FID {
		add(p)
	}
	if len(places) < int(f.Nlink) {
		for _, link := range t.Hints.Links(f.FID) {
			addLink(link)
		}
	}
	// A file that is renamed during a scan can slip past it, which its ctime shows.
	for again := 3; again > 0 && !t.isEnough(effort, len(places), f); again-- {
		if err := t.scanNames(ctx, f.FID, addLink); err != nil {
			return nil, err
		}
		t.hinted.Store(true)
		now, err := t.Stat(f.FID)
		if err != nil || now.Ctim == f.Ctim || now.Nlink == 0 {
			break
		}
		*f = now
	}
	slices.SortFunc(places, func(a, b Place) int { return strings.Compare(a.Path, b.Path) })
	return places, nil
}

// scanNames looks for a file everywhere, and leaves hints for all the others, so
// that a run of questions about old files costs one scan.
func (t *Tree) scanNames(ctx context.Context, fid format.FID, found func(Link)) error {
	return t.Walk(ctx, t.Root, func(dir format.FID, _ int, entries []Dirent) error {
		for _, d := range entries {
			if d.Type == unix.DT_DIR {
				continue
			}
			link := Link{Parent: dir, Name: d.Name}
			t.Hints.Add(format.FID{Seq: d.Ino}, link)
			if d.Ino == fid.Seq {
				found(link)
			}
		}
		t.Hints.Throttle()
		return nil
	})
}

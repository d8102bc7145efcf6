package replica

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo"
)

// Work that is set aside goes to DIR.aside/TIME. That has asideFiles, with a copy of each
// changed file under its path, and asideList, with a line for each change.
const (
	asideSuffix = ".aside"
	asideFiles  = "files"
	asideList   = "changes.txt"
	asideDraft  = "unfinished"
)

// salvage is the net effect of a holder's unsent work.
type salvage struct {
	scope *scope
	files []*pickedFile
	names map[tree.Link]format.FID
	paths map[format.FID]string // of the directories that are made, below the draft
	dirs  []format.FID
	root  *os.Root
}

func (s *salvage) file(f *pickedFile) error {
	s.files = append(s.files, f)
	return nil
}

func (s *salvage) name(link tree.Link, fid format.FID, change *undo.NameChange) error {
	if change != nil && change.Was != fid {
		s.names[link] = fid
	}
	return nil
}

func (s *salvage) listed(format.FID) error { return nil }

// setAside copies all that is unsent out of the tree, and has the master's next batch
// compare every file. Writing must have stopped.
func (c *conn) setAside(why string) error {
	_, confirmed := c.cfg.Undo.Cursors(c.id)
	var place string
	err := (&leader{conn: c, from: confirmed}).atBoundary(func(scope *scope, changes *undo.Changes) error {
		s := &salvage{scope: scope, names: map[tree.Link]format.FID{}, paths: map[format.FID]string{}}
		err := newSelection(c.ctx, scope, changes, &c.cfg.Tree.Hints, s).run(false)
		if err == nil && len(s.files) > 0 {
			place, err = s.save(c.cfg.Tree.Dir + asideSuffix)
		}
		return err
	})
	if err != nil {
		return fmt.Errorf("%s, and the unsent work cannot be set aside in %s: %w", why, format.Quote(c.cfg.Tree.Dir+asideSuffix), err)
	}
	if place == "" {
		return nil
	}
	c.cfg.Store.Notify(fmt.Sprintf("unsent work was set aside in %s, because %s", format.Quote(place), why))
	err = c.update(func(r *record) error {
		r.SetAside = []byte(place)
		return nil
	}, nil)
	return firstOr(err, c.doubt)
}

// openAside opens a directory that only root can have put things into.
func openAside(dir string) (*os.Root, error) {
	if err := os.Mkdir(dir, 0o755); err != nil && !os.IsExist(err) {
		return nil, format.ErrnoOf(err)
	}
	fd, err := unix.Open(dir, unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil || st.Uid != 0 || st.Mode&0o022 != 0 {
		return nil, format.Errorf(syscall.EPERM, "it must belong to root, and be writable by nobody else")
	}
	return os.OpenRoot(tree.FDPath(fd))
}

// save works where no user can reach, until all has its owner and mode.
func (s *salvage) save(dir string) (place string, err error) {
	if s.root, err = openAside(dir); err != nil {
		return "", err
	}
	defer s.root.Close()
	if err = errors.Join(s.root.RemoveAll(asideDraft), s.root.Mkdir(asideDraft, 0o700)); err == nil {
		err = s.fill()
	}
	name := time.Now().UTC().Format("2006-01-02T15-04-05.000Z")
	if err == nil {
		err = firstOr(s.root.Chmod(asideDraft, 0o755), func() error { return s.root.Rename(asideDraft, name) })
	}
	if err != nil {
		_ = s.root.RemoveAll(asideDraft) // The first error says more.
		return "", format.ErrnoOf(err)
	}
	top, err := s.root.Open(".")
	if err != nil {
		return "", err
	}
	defer top.Close()
	return dir + "/" + name, unix.Syncfs(int(top.Fd()))
}

func (s *salvage) fill() error {
	var lines []string
	note := func(what string, link tree.Link) (string, error) {
		dir, err := s.makeDir(link.Parent)
		name := path.Join(dir, link.Name)
		lines = append(lines, format.Quote(name[len(asideDraft+"/"+asideFiles+"/"):])+"\t"+what)
		return name, err
	}
	named := map[format.FID]bool{}
	for link, fid := range s.names {
		what := "new name"
		if named[fid] = true; fid.IsZero() {
			what = "removed"
		}
		if _, err := note(what, link); err != nil {
			return err
		}
	}
	for _, f := range s.files {
		var err error
		switch changed := f.unsure || (f.change != nil && f.change.Own); {
		case f.Kind() == unix.S_IFDIR:
			_, err = s.makeDir(f.FID)
		case changed || named[f.FID]:
			var name string
			if name, err = note("copied", f.link); err == nil {
				err = s.copyFile(f, name)
			}
		}
		if err != nil {
			return err
		}
	}
	for _, dir := range slices.Backward(s.dirs) {
		snap, err := s.scope.view.Stat(dir)
		if err = firstOr(err, func() error { return s.finish(&snap, s.paths[dir], os.O_RDONLY) }); err != nil {
			return err
		}
	}
	return s.writeList(lines)
}

// writeList leaves the list to root, as it names files in every directory.
func (s *salvage) writeList(lines []string) error {
	file, err := s.root.OpenFile(path.Join(asideDraft, asideList), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	slices.Sort(lines)
	w := bufio.NewWriter(file)
	for _, line := range lines {
		fmt.Fprintln(w, line)
	}
	return errors.Join(w.Flush(), file.Close())
}

func (s *salvage) makeDir(dir format.FID) (string, error) {
	if name, made := s.paths[dir]; made {
		return name, nil
	}
	name := path.Join(asideDraft, asideFiles)
	if dir != s.scope.root {
		place, err := s.scope.dir(dir)
		if err != nil {
			return "", err
		}
		parent, err := s.makeDir(place.link.Parent)
		if name = path.Join(parent, place.link.Name); err != nil {
			return "", err
		}
	}
	s.paths[dir], s.dirs = name, append(s.dirs, dir)
	return name, s.root.Mkdir(name, 0o700)
}

// copyFile makes an empty file of a FIFO, a socket or a device.
func (s *salvage) copyFile(f *pickedFile, name string) error {
	if f.Kind() == unix.S_IFLNK {
		_, target, err := s.scope.view.Details(&f.Snapshot)
		err = firstOr(err, func() error { return s.root.Symlink(target, name) })
		return firstOr(err, func() error { return s.root.Lchown(name, int(f.Owner), int(f.Group)) })
	}
	file, err := s.root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if f.Kind() == unix.S_IFREG {
		err = s.copyData(f, file)
	}
	return firstOr(errors.Join(err, file.Close()), func() error { return s.finish(&f.Snapshot, name, os.O_WRONLY) })
}

func (s *salvage) copyData(f *pickedFile, to *os.File) error {
	content, err := s.scope.view.Open(f.FID)
	if err != nil {
		return err
	}
	defer content.Close()
	buf := make([]byte, min(f.Size, blockSize))
	for offset := int64(0); ; offset += blockSize {
		if offset, err = content.NextData(offset); err != nil || offset >= f.Size {
			return err
		}
		runs, err := content.Read(offset, buf[:min(blockSize, f.Size-offset)])
		for i := 0; i < len(runs) && err == nil; i++ {
			_, err = to.WriteAt(runs[i].Data, runs[i].Start)
		}
		if err != nil {
			return err
		}
	}
}

// finish gives a copy its file's attributes, less those that grant privileges. Where the
// xattrs cannot be kept, only the owner gets in, as an ACL may have kept others out.
func (s *salvage) finish(snap *undo.Snapshot, name string, flags int) error {
	xattrs, _, err := s.scope.view.Details(snap)
	if err != nil {
		return err
	}
	file, err := s.root.OpenFile(name, flags, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	spec := undo.Spec{Attributes: snap.Attributes, Xattrs: xattrs}
	if delete(xattrs, "security.capability"); snap.Kind() != unix.S_IFDIR {
		spec.Mode &^= unix.S_ISUID | unix.S_ISGID
	}
	var st unix.Stat_t
	if err := unix.Fstat(int(file.Fd()), &st); err != nil {
		return err
	}
	if spec.Impose(int(file.Fd()), &st, true) == nil {
		return nil
	}
	spec.Xattrs, spec.Mode = nil, spec.Mode&^0o077
	return spec.Impose(int(file.Fd()), &st, false)
}

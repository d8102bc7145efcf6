package aside

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/selection"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/restore"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

// bufferSize is how much of a file is copied at a time.
const bufferSize = 1 << 20

// draft is a copy that is being made.
type draft struct {
	root  *os.Root
	scope *selection.Scope

	dirs  []format.FID          // those that have been made, each after its parent
	paths map[format.FID]string // of dirs, below root
	lines []string              // for the list of changes
}

func (d *draft) fill(w *work) error {
	renamed := map[format.FID]bool{}
	for link, fid := range w.names {
		renamed[fid] = true
		what := "new name"
		if fid.IsZero() {
			what = "removed"
		}
		if _, err := d.noteChange(link, what); err != nil {
			return err
		}
	}
	for _, f := range w.files {
		if err := d.addFile(f, renamed[f.State.FID]); err != nil {
			return err
		}
	}
	for _, dir := range slices.Backward(d.dirs) {
		snap, err := d.scope.View.Stat(dir)
		if err != nil {
			return err
		}
		if err := d.setAttributes(&snap, d.paths[dir], os.O_RDONLY); err != nil {
			return err
		}
	}
	return d.writeList()
}

// noteChange adds a line to the list. It makes the name's directory, and returns the name's path.
func (d *draft) noteChange(link tree.Link, what string) (string, error) {
	dir, err := d.makeDir(link.Parent)
	if err != nil {
		return "", err
	}
	name := path.Join(dir, link.Name)
	d.lines = append(d.lines, format.Quote(strings.TrimPrefix(name, draftFiles+"/"))+"\t"+what)
	return name, nil
}

func (d *draft) addFile(f *selection.File, renamed bool) error {
	if f.State.Kind() == unix.S_IFDIR {
		_, err := d.makeDir(f.State.FID)
		return err
	}
	changed := f.Unsure || (f.Change != nil && f.Change.Own)
	if !changed && !renamed {
		return nil
	}
	name, err := d.noteChange(f.Link, "copied")
	if err != nil {
		return err
	}
	if f.State.Kind() == unix.S_IFLNK {
		return d.copySymlink(&f.State, name)
	}
	return d.copyFile(&f.State, name)
}

// writeList lets only root read the list, as it names files in every directory.
func (d *draft) writeList() error {
	file, err := d.root.OpenFile(draftList, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	slices.Sort(d.lines)
	w := bufio.NewWriter(file)
	for _, line := range d.lines {
		fmt.Fprintln(w, line)
	}
	return errors.Join(w.Flush(), file.Close())
}

// makeDir makes the copy of a directory and of those above it, unless it is there, and returns its path.
func (d *draft) makeDir(dir format.FID) (string, error) {
	if name, made := d.paths[dir]; made {
		return name, nil
	}
	name := draftFiles
	if dir != d.scope.Root {
		link, err := d.scope.LinkOfDir(dir)
		if err != nil {
			return "", err
		}
		parent, err := d.makeDir(link.Parent)
		if err != nil {
			return "", err
		}
		name = path.Join(parent, link.Name)
	}
	d.paths[dir] = name
	d.dirs = append(d.dirs, dir)
	return name, d.root.Mkdir(name, 0o700)
}

func (d *draft) copySymlink(snap *snapshot.File, name string) error {
	_, target, err := d.scope.View.Details(snap)
	if err != nil {
		return err
	}
	if err := d.root.Symlink(target, name); err != nil {
		return err
	}
	return d.root.Lchown(name, int(snap.Owner), int(snap.Group))
}

// copyFile copies a regular file. Of a FIFO, a socket or a device it makes an empty file.
func (d *draft) copyFile(snap *snapshot.File, name string) error {
	file, err := d.root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if snap.Kind() == unix.S_IFREG {
		err = d.copyData(snap, file)
	}
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	return d.setAttributes(snap, name, os.O_WRONLY)
}

// copyData leaves holes as holes.
func (d *draft) copyData(snap *snapshot.File, to *os.File) error {
	content, err := d.scope.View.Open(snap.FID)
	if err != nil {
		return err
	}
	defer content.Close()
	buf := make([]byte, min(snap.Size, bufferSize))
	for offset := int64(0); ; offset += bufferSize {
		offset, err = content.NextData(offset)
		if err != nil || offset >= snap.Size {
			return err
		}
		runs, err := content.Read(offset, buf[:min(bufferSize, snap.Size-offset)])
		if err != nil {
			return err
		}
		for _, run := range runs {
			if _, err := to.WriteAt(run.Data, run.Start); err != nil {
				return err
			}
		}
	}
}

// setAttributes gives a copy its file's attributes, less those that grant privileges. Where
// the xattrs cannot be kept, only the owner gets in, as an ACL may have kept others out.
func (d *draft) setAttributes(snap *snapshot.File, name string, openFlags int) error {
	xattrs, _, err := d.scope.View.Details(snap)
	if err != nil {
		return err
	}
	delete(xattrs, "security.capability")
	spec := restore.Spec{Attributes: snap.Attributes, Xattrs: xattrs}
	if snap.Kind() != unix.S_IFDIR {
		spec.Mode &^= unix.S_ISUID | unix.S_ISGID
	}
	file, err := d.root.OpenFile(name, openFlags, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	fd := int(file.Fd())
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return err
	}
	if spec.Impose(fd, &st, true) == nil {
		return nil
	}
	spec.Xattrs = nil
	spec.Mode &^= 0o077
	return spec.Impose(fd, &st, false)
}

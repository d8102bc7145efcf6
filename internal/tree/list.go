package tree

import (
	"bytes"
	"context"
	"errors"
	"iter"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// Dirent is an entry of a directory, as getdents returns it.
type Dirent struct {
	Ino  uint64
	Next int64 // the offset of the entry that follows
	Type uint8 // a DT_ constant
	Name string
}

// IsDot reports whether the entry is "." or "..".
func (d Dirent) IsDot() bool { return d.Name == "." || d.Name == ".." }

// Dirents parses what getdents returned.
func Dirents(b []byte) iter.Seq[Dirent] {
	return func(yield func(Dirent) bool) {
		for len(b) > 0 {
			size := native.Uint16(b[16:])
			name := b[19:size]
			name = name[:bytes.IndexByte(name, 0)]
			if !yield(Dirent{Ino: native.Uint64(b), Next: int64(native.Uint64(b[8:])), Type: b[18], Name: string(name)}) {
				return
			}
			b = b[size:]
		}
	}
}

// List passes the users' entries of a directory to visit, some hundreds at a time,
// with a descriptor of the directory. It leaves the directory's atime alone.
func (t *Tree) List(dir format.FID, visit func(fd int, entries []Dirent) error) error {
	fd, err := t.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOATIME)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	buf := make([]byte, 8<<10)
	var entries []Dirent
	for {
		n, err := unix.Getdents(fd, buf)
		if n <= 0 {
			return err
		}
		entries = entries[:0]
		for d := range Dirents(buf[:n]) {
			if !d.IsDot() && !t.Reserved(dir, d.Name) {
				entries = append(entries, d)
			}
		}
		if err := visit(fd, entries); err != nil {
			return err
		}
	}
}

// Visitor is given some entries of a directory, with a descriptor of that directory.
type Visitor = func(dir format.FID, fd int, entries []Dirent) error

// Walk lists top and every directory below it, parents first. It holds one
// descriptor however deep the tree is, and passes over what vanishes meanwhile.
func (t *Tree) Walk(ctx context.Context, top format.FID, visit Visitor) error {
	for todo := []format.FID{top}; len(todo) > 0; {
		dir := todo[len(todo)-1]
		todo = todo[:len(todo)-1]
		err := t.List(dir, func(fd int, entries []Dirent) error {
			if err := ctx.Err(); err != nil {
				return err
			}
			for _, d := range entries {
				if d.Type != unix.DT_DIR && d.Type != unix.DT_UNKNOWN {
					continue
				}
				fid, err := t.FIDAt(fd, d.Name)
				if err == nil {
					todo = append(todo, fid) // Listing what is no directory gives ENOTDIR.
				} else if !IsAbsent(err) {
					return err
				}
			}
			return visit(dir, fd, entries)
		})
		if err != nil && !IsGone(err) {
			return err
		}
	}
	return nil
}

// IsAbsent reports whether err says that a file is gone, or is no part of the tree.
func IsAbsent(err error) bool { return IsGone(err) || errors.Is(err, syscall.EXDEV) }

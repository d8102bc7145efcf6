package sink

import (
	"context"
	"errors"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// Child is a file that a listing found.
type Child struct {
	Name, Path string
	Attributes
	// FID is zero if the caller knew the file, or only owns the feed and so may not ask.
	FID format.FID
}

// Listing says which directory to list.
type Listing struct {
	// FID is the directory's. If it is zero, whatever is at Path is listed.
	FID format.FID
	// Path is where the directory was last seen.
	Path  string
	Scope *Scope
	// Known, if set, picks the children whose FID and exact attributes are not needed.
	Known func(*Child) bool
}

// directory is an open directory, which may be renamed while it is listed.
type directory struct {
	Listing
	session *Session
	fd      int
	device  uint64
}

// List returns what a directory holds now, by name, or ENOENT if it was deleted.
// It opens no file, so it leaves no entry in any feed. A name that changes
// meanwhile may be left out; its entry will follow.
func (s *Session) List(ctx context.Context, l Listing) ([]Child, error) {
	d := &directory{Listing: l, session: s}
	if err := d.open(ctx); err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(d.fd), d.Path)
	defer file.Close()
	names, err := file.Readdirnames(0)
	if err != nil {
		return nil, pathError(d.Path, err)
	}
	slices.Sort(names)
	children := make([]Child, 0, len(names))
	for _, name := range names {
		child := Child{Name: name}
		switch belongs, err := d.identify(ctx, &child); {
		case err != nil:
			return nil, err
		case belongs:
			children = append(children, child)
		}
	}
	return children, nil
}

func (d *directory) open(ctx context.Context) error {
	for range maxChases {
		fd, err := openDir(d.Path, unix.O_RDONLY|unix.O_NOATIME)
		if errors.Is(err, syscall.EPERM) { // O_NOATIME is for the owner.
			fd, err = openDir(d.Path, unix.O_RDONLY)
		}
		if err == nil {
			var a Attributes
			if a, err = statAt(fd, "", false); err == nil && (a.Inode == d.FID.Seq || d.FID.IsZero()) {
				d.fd, d.device = fd, a.device
				return nil
			}
			unix.Close(fd)
		}
		if err != nil && (!isMoved(err) || d.FID.IsZero()) {
			return pathError(d.Path, err)
		}
		if d.Path, err = d.session.Client.FIDToPath(ctx, d.FID); err != nil {
			return err
		}
	}
	return errRestless(d.FID)
}

// identify fills in a child, and reports whether it exists and is the feed's.
func (d *directory) identify(ctx context.Context, c *Child) (belongs bool, err error) {
	for chase := 0; chase < maxChases; chase++ {
		if c.Path = join(d.Path, c.Name); d.Scope.Excludes(c.Path) {
			return false, nil
		}
		if chase == 0 && d.Known != nil {
			if c.Attributes, err = statAt(d.fd, c.Name, false); err == nil && d.Known(c) {
				return true, nil
			}
		}
		if c.Attributes, err = statAt(d.fd, c.Name, true); isMoved(err) {
			return false, nil
		} else if err != nil {
			return false, pathError(c.Path, err)
		}
		if c.device != d.device { // Another file system is mounted there.
			return false, nil
		}
		c.FID, err = d.session.Client.PathToFID(ctx, c.Path)
		switch {
		case err == nil && c.FID.Seq == c.Inode:
			return !d.Scope.Pruned[c.FID], nil
		case errors.Is(err, syscall.EPERM):
			return true, nil
		case err != nil && !isMoved(err) && !errors.Is(err, syscall.EXDEV):
			return false, err
		}
		// The server answers by path, so either the directory has moved or the name
		// is changing hands.
		path, err := d.session.Client.FIDToPath(ctx, d.FID)
		if err != nil {
			return false, err
		}
		d.Path = path
	}
	return false, nil
}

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
	listing Listing // its Path is kept up to date
	session *Session
	fd      int
	device  uint64
}

// List returns what a directory holds now, by name, or ENOENT if it was deleted.
// It opens no file, so it leaves no entry in any feed. A name that changes
// meanwhile may be left out; its entry will follow.
func (s *Session) List(ctx context.Context, l Listing) ([]Child, error) {
	d := &directory{listing: l, session: s}
	if err := d.open(ctx); err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(d.fd), d.listing.Path)
	defer file.Close()
	names, err := file.Readdirnames(0)
	if err != nil {
		return nil, pathError(d.listing.Path, err)
	}
	slices.Sort(names)
	children := make([]Child, 0, len(names))
	for _, name := range names {
		child := Child{Name: name}
		belongs, err := d.identify(ctx, &child)
		if err != nil {
			return nil, err
		}
		if belongs {
			children = append(children, child)
		}
	}
	return children, nil
}

func (d *directory) open(ctx context.Context) error {
	for range maxLookups {
		found, err := d.openAtPath()
		if found {
			return nil
		}
		if err != nil && (!isMoved(err) || d.listing.FID.IsZero()) {
			return pathError(d.listing.Path, err)
		}
		if d.listing.Path, err = d.session.Client.FIDToPath(ctx, d.listing.FID); err != nil {
			return err
		}
	}
	return errKeepsMoving(d.listing.FID)
}

// openAtPath opens the directory where it was last seen, and reports whether it is still there.
func (d *directory) openAtPath() (found bool, err error) {
	fd, err := openDir(d.listing.Path, unix.O_RDONLY|unix.O_NOATIME)
	if errors.Is(err, syscall.EPERM) { // O_NOATIME is for the owner.
		fd, err = openDir(d.listing.Path, unix.O_RDONLY)
	}
	if err != nil {
		return false, err
	}
	a, err := statAt(fd, "", false)
	isAnother := !d.listing.FID.IsZero() && a.Inode != d.listing.FID.Seq
	if err != nil || isAnother {
		unix.Close(fd)
		return false, err
	}
	d.fd = fd
	d.device = a.device
	return true, nil
}

// identify fills in a child, and reports whether it exists and is the feed's.
func (d *directory) identify(ctx context.Context, c *Child) (belongs bool, err error) {
	for lookup := 0; lookup < maxLookups; lookup++ {
		c.Path = join(d.listing.Path, c.Name)
		if d.listing.Scope.Excludes(c.Path) {
			return false, nil
		}
		if lookup == 0 && d.listing.Known != nil {
			if c.Attributes, err = statAt(d.fd, c.Name, false); err == nil && d.listing.Known(c) {
				return true, nil
			}
		}
		c.Attributes, err = statAt(d.fd, c.Name, true)
		if isMoved(err) {
			return false, nil
		}
		if err != nil {
			return false, pathError(c.Path, err)
		}
		if c.device != d.device { // Another file system is mounted there.
			return false, nil
		}
		c.FID, err = d.session.Client.PathToFID(ctx, c.Path)
		switch {
		case err == nil && c.FID.Seq == c.Inode:
			return !d.listing.Scope.Pruned[c.FID], nil
		case errors.Is(err, syscall.EPERM):
			return true, nil
		case err != nil && !isMoved(err) && !errors.Is(err, syscall.EXDEV):
			return false, err
		}
		// The server answers by path, so either the directory has moved or the name
		// is changing hands.
		path, err := d.session.Client.FIDToPath(ctx, d.listing.FID)
		if err != nil {
			return false, err
		}
		d.listing.Path = path
	}
	return false, nil
}

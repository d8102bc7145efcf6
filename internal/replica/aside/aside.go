// Package aside copies a holder's unsent work out of its replica, when the master cannot take it.
//
// The copy goes to DIR.aside/TIME. There "files" has each changed file under its path, and
// "changes.txt" has a line for each change.
//
// A copy is made in a draft directory that only root can enter, and gets its name once it is
// whole and all has its owner and mode. So it gives no user more than the replica did. It is on
// the disk when Save returns, and nothing but a draft is ever deleted.
package aside

import (
	"context"
	"errors"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/selection"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/undo/snapshot"
)

const (
	draftName  = "unfinished"
	draftFiles = draftName + "/files"
	draftList  = draftName + "/changes.txt"
	timeLayout = "2006-01-02T15-04-05.000Z"
)

// Dir returns the directory in which a volume's work is set aside.
func Dir(t *tree.Tree) string { return t.Dir + ".aside" }

// Save copies the net effect of some changes to a new directory in Dir, and returns its path.
// That is empty if the changes have no effect.
func Save(ctx context.Context, t *tree.Tree, scope *selection.Scope, changes *snapshot.Changes) (string, error) {
	w := &work{names: map[tree.Link]format.FID{}}
	if err := selection.New(ctx, scope, changes, &t.Hints, w).Run(false); err != nil {
		return "", err
	}
	if len(w.files) == 0 {
		return "", nil
	}
	root, err := openTrusted(Dir(t))
	if err != nil {
		return "", err
	}
	defer root.Close()
	name, err := writeCopy(root, scope, w)
	if err != nil {
		_ = root.RemoveAll(draftName) // The first error says more.
		return "", format.ErrnoOf(err)
	}
	return Dir(t) + "/" + name, syncFileSystem(root)
}

// work collects the net effect of the changes, as a selection.Visitor.
type work struct {
	files []*selection.File
	names map[tree.Link]format.FID // those that have changed, with zero for one that was removed
}

func (w *work) File(f *selection.File) error {
	w.files = append(w.files, f)
	return nil
}

func (w *work) Name(link tree.Link, fid format.FID, change *snapshot.NameChange) error {
	if change != nil && change.Was != fid {
		w.names[link] = fid
	}
	return nil
}

func (w *work) Listed(format.FID) error { return nil }

// openTrusted makes or opens a directory that only root can have put things into.
func openTrusted(dir string) (*os.Root, error) {
	if err := os.Mkdir(dir, 0o755); err != nil && !os.IsExist(err) {
		return nil, format.ErrnoOf(err)
	}
	fd, err := unix.Open(dir, unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	var st unix.Stat_t
	err = unix.Fstat(fd, &st)
	if err != nil || st.Uid != 0 || st.Mode&0o022 != 0 {
		return nil, format.Errorf(syscall.EPERM, "it must belong to root, and be writable by nobody else")
	}
	return os.OpenRoot(tree.FDPath(fd))
}

// writeCopy fills a new draft, and returns the name that it then gives it.
func writeCopy(root *os.Root, scope *selection.Scope, w *work) (string, error) {
	if err := errors.Join(root.RemoveAll(draftName), root.Mkdir(draftName, 0o700)); err != nil {
		return "", err
	}
	d := &draft{root: root, scope: scope, paths: map[format.FID]string{}}
	if err := d.fill(w); err != nil {
		return "", err
	}
	if err := root.Chmod(draftName, 0o755); err != nil {
		return "", err
	}
	name := time.Now().UTC().Format(timeLayout)
	return name, root.Rename(draftName, name)
}

func syncFileSystem(root *os.Root) error {
	top, err := root.Open(".")
	if err != nil {
		return err
	}
	defer top.Close()
	return unix.Syncfs(int(top.Fd()))
}

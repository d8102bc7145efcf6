package statedir

import (
	"fmt"
	"log/slog"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/deadmount"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/store"
	"github.com/llfeed/llfeed/internal/tree"
)

// Start is what a start knows before it has a state.
type Start struct {
	// Layout is resolved, and has what the flags say.
	Layout Layout
	// BackingGiven says that there was a --backing, if only to name the directory itself.
	BackingGiven bool
	// Tree is the files.
	Tree *tree.Tree
	// Dead is the dead mount on the directory, or nil.
	Dead *deadmount.Mount
}

// Found is the state that a start is to use.
type Found struct {
	Layout Layout
	// Exists says that the files have been a volume before.
	Exists bool
	// Notes are what the user should know about that choice.
	Notes []string

	mountPoint mountPoint
	pointers   pointers
}

// Find picks the state for a start, and changes nothing. It refuses flags with which an earlier
// volume of the directory would be passed over unnoticed.
func Find(s Start) (Found, error) {
	f := Found{Layout: s.Layout, pointers: pointersOf(s.Layout.Files(), s.Tree)}
	f.mountPoint = mountPoint{dir: s.Layout.Dir, root: s.Tree.Root}
	if s.Layout.Backing != "" {
		f.mountPoint = bareMountPoint(s.Layout.Dir)
	}
	lastBacking, err := f.mountPoint.lastBacking()
	if !s.BackingGiven && err != nil {
		return f, err
	}
	if !s.BackingGiven && lastBacking != "" {
		return f, f.mountPoint.errForgotten(lastBacking)
	}
	otherFiles := lastBacking != "" && lastBacking != s.Layout.Files()
	choice, err := gatherChoice(s.Layout, f.pointers)
	if err != nil {
		return f, err
	}
	if s.Dead != nil && !otherFiles {
		choice.deadOn = s.Layout.Dir
	}
	if choice.lostToReboot() {
		slog.Warn("the state was on tmpfs and is gone, so the volume begins with no feeds", "state", s.Layout.State)
	}
	f.Layout.State, err = choice.choose()
	if err != nil {
		return f, err
	}
	f.Exists = choice.pointer != nil || choice.usual.exists || choice.given.exists
	if f.Layout.State != s.Layout.State {
		f.Notes = append(f.Notes, fmt.Sprintf("the state is in %s, as it was at the last start", format.Quote(f.Layout.State)))
	}
	if s.Dead == nil || (!otherFiles && f.mayBeOf(s.Dead)) {
		return f, nil
	}
	if !s.BackingGiven { // Only a start that names its files may replace the mount of another volume.
		return f, errOtherDeadMount(s.Layout.Dir)
	}
	f.Notes = append(f.Notes, fmt.Sprintf("the dead mount on %s was that of another volume", format.Quote(s.Layout.Dir)))
	return f, nil
}

// mayBeOf is true of a state that is new or damaged too.
func (f Found) mayBeOf(dead *deadmount.Mount) bool {
	uuid := uuidOf(f.pointers.opener(f.Layout.State))
	return uuid == store.UUID{} || dead.IsOf(uuid)
}

func errOtherDeadMount(dir string) error {
	return format.Errorf(syscall.ENOENT, "%s has the dead mount of a volume whose state is elsewhere; give the --backing "+
		"or --state that it was started with; to start afresh, run 'lfs umount' first", format.Quote(dir))
}

// FindStopped returns the State of a resolved layout that has none, as a start would pick it.
func FindStopped(l Layout, files *tree.Tree) (string, error) {
	choice, err := gatherChoice(l, pointersOf(l.Files(), files))
	if err != nil {
		return "", err
	}
	return choice.choose()
}

// Remember leaves the notes by which the next start finds this volume. It can run without them,
// so notify is told of a failure. The index must not be behind the volume's own mount yet.
func (f Found) Remember(state *Dir, uuid store.UUID, notify func(text string)) {
	if err := f.pointers.remember(f.Layout.State, state.FD(), uuid); err != nil {
		notify(fmt.Sprintf("cannot note where the state is, so the next start needs the same --state: %v", err))
	}
	if err := f.mountPoint.remember(f.Layout.Backing); err != nil {
		notify(fmt.Sprintf("cannot note where the files are, so a start without --backing is not refused: %v", err))
	}
}

// RememberStopped leaves the notes that a server of release 0.1.0 did not, from what that has said
// of itself before its stop. Here l.State may also name the usual place.
func RememberStopped(l Layout) error {
	if l.Backing != "" {
		if err := bareMountPoint(l.Dir).remember(l.Backing); err != nil {
			return err
		}
	}
	if l.StatePath() == l.reservedPath() {
		return nil
	}
	state, err := openDir(l.State)
	if err != nil {
		return err
	}
	defer state.Close()
	return withTree(l.Files(), func(t *tree.Tree) error {
		ps := pointersOf(l.Files(), t)
		return ps.remember(l.State, int(state.Fd()), uuidOf(ps.opener(l.State)))
	})
}

// withTree opens a directory that is not served, also under a dead mount.
func withTree(dir string, use func(*tree.Tree) error) error {
	top, err := mounts.OpenBacking(dir)
	if err != nil {
		return err
	}
	defer top.Close()
	t, err := tree.New(top.Fd, dir)
	if err != nil {
		return err
	}
	defer t.Close()
	return use(t)
}

// openDir opens a state outside the files. Its owner and mode are judged only by Open.
func openDir(path string) (*os.File, error) {
	return os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0)
}

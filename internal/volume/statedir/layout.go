package statedir

import (
	"cmp"
	"os"
	"path/filepath"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

// Layout says where the directories of a volume are.
type Layout struct {
	// Dir is the directory that users see.
	Dir string
	// Backing is where the files are, or "" if they are in Dir.
	Backing string
	// State is where the state is, or "" if it is in the files' .lustre.
	State string
}

// Files returns the directory that holds the files.
func (l Layout) Files() string { return cmp.Or(l.Backing, l.Dir) }

// StatePath returns where the state is, as seen with nothing mounted.
func (l Layout) StatePath() string { return cmp.Or(l.State, l.reservedPath()) }

// reservedPath is the one name among the files that belongs to the volume.
func (l Layout) reservedPath() string { return filepath.Join(l.Files(), format.StateDirName) }

// Resolve makes the paths absolute and free of symlinks, and empties those that name their defaults.
func (l *Layout) Resolve() (err error) {
	l.Dir, err = mounts.Resolve(l.Dir)
	if err != nil {
		return err
	}
	if l.Backing != "" {
		l.Backing, err = l.resolveBacking()
	}
	if err == nil && l.State != "" {
		l.State, err = l.resolveState()
	}
	return err
}

func (l Layout) resolveBacking() (string, error) {
	backing, err := ResolveNew(l.Backing, l.Dir)
	if err != nil || backing == l.Dir {
		return "", err
	}
	if err := checkOutside("--backing", backing, l.Dir); err != nil {
		return "", err
	}
	_, err = mounts.Resolve(backing) // Unlike the state, it must exist.
	return backing, err
}

func (l Layout) resolveState() (string, error) {
	state, err := ResolveNew(l.State, l.Dir)
	if err != nil || state == l.reservedPath() {
		return "", err
	}
	return state, checkOutside("--state", state, l.Dir, l.Files())
}

// ResolveOutside resolves a path that must not lie in the volume. what names it in the refusal.
func (l Layout) ResolveOutside(what, path string) (string, error) {
	resolved, err := ResolveNew(path, l.Dir)
	if err != nil {
		return "", err
	}
	return resolved, checkOutside(what, resolved, l.Dir, l.Files())
}

func checkOutside(what, path string, dirs ...string) error {
	for _, dir := range dirs {
		if mounts.Within(path, dir) {
			return format.Errorf(syscall.EINVAL, "%s %s is inside %s; choose a place outside it",
				what, format.Quote(path), format.Quote(dir))
		}
	}
	return nil
}

// ResolveNew resolves a directory that may not exist yet. It does not look inside avoid, which may
// be a dead mount, or "".
func ResolveNew(path, avoid string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil || path == "/" {
		return path, err
	}
	parent, err := ResolveNew(filepath.Dir(path), avoid)
	if err != nil {
		return "", err
	}
	path = filepath.Join(parent, filepath.Base(path))
	if avoid != "" && mounts.Within(path, avoid) {
		return path, nil
	}
	if _, err := os.Lstat(path); os.IsNotExist(err) {
		return path, nil
	}
	return mounts.Resolve(path)
}

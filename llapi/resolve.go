package llapi

import (
	"context"
	"os"
	"path"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// Target holds everything that can choose a volume. Any field may be empty.
type Target struct {
	// RuntimeDir is where servers announce themselves; empty for the default.
	RuntimeDir string
	// Volume is an explicit choice: a volume's name, or a path in it.
	Volume string
	// Path is a file that the caller is about to name in a call.
	Path string
	// EnvVolume is the value of LFS_VOLUME, in the form of Volume.
	EnvVolume string
	// WorkDir is the absolute working directory, and the base of relative paths.
	WorkDir string
}

// TargetFromEnv returns the target that LFS_RUNTIME_DIR, LFS_VOLUME and the
// working directory describe.
func TargetFromEnv() Target {
	workDir, _ := getwd() // A deleted working directory chooses nothing.
	return Target{RuntimeDir: rpc.RuntimeDir(), EnvVolume: os.Getenv("LFS_VOLUME"), WorkDir: workDir}
}

// Resolve chooses a volume by the first of t's Volume, Path and EnvVolume that is
// set, else by its WorkDir, else takes the only one running. It reads no
// environment. The volume may be one whose server has died, which Dial reports.
func Resolve(t Target) (Volume, error) {
	c, err := newChooser(t)
	if err != nil {
		return Volume{}, err
	}
	return c.choose()
}

// ResolveTop returns the volume at exactly this directory, or else with this
// name. It refuses a path further in, so that a typo cannot stop the volume around it.
func ResolveTop(t Target, dir string) (Volume, error) {
	if dir == "" {
		return Volume{}, format.Errorf(syscall.ENOENT, "the path is empty")
	}
	c, err := newChooser(t)
	if err != nil {
		return Volume{}, err
	}
	resolved, _ := c.paths.dir(dir)
	if c.paths.gaveUp != nil {
		return Volume{}, c.paths.gaveUp
	}
	if v, ok := c.holding(resolved); ok && v.Dir == resolved {
		return v, nil
	}
	v, err := c.byNameOrPath(dir)
	if err == nil && v.Name != dir {
		return Volume{}, format.Errorf(syscall.EINVAL,
			"%s is not the top of a volume: it lies in %s", format.Quote(dir), describe([]Volume{v}))
	}
	return v, err
}

// ResolveFeed returns the volume and the name of a feed. The feed is given by
// name, on the volume that t chooses, or as the path of its feed file.
func ResolveFeed(t Target, feed string) (v Volume, name string, err error) {
	dir, name := path.Split(feed)
	if dir == "" {
		v, err = Resolve(t)
		return v, name, err
	}
	volumes, err := Volumes(t.RuntimeDir)
	if err != nil {
		return Volume{}, "", err
	}
	if t.Volume != "" {
		if v, err = Resolve(t); err != nil {
			return Volume{}, "", err
		}
		volumes = []Volume{v}
	}
	// A live mount leads on to the runtime directory; on a dead one the walk stops short.
	paths := newPathResolver(context.Background(), t.RuntimeDir, t.WorkDir)
	dir, _ = paths.dir(dir)
	found := false
	for _, candidate := range volumes {
		feedDir, _ := paths.dir(candidate.home().FeedDir())
		matches := dir == feedDir || dir == path.Join(candidate.Dir, format.StateDirName, format.FeedDirName)
		if matches && (!found || candidate.Running) {
			v = candidate
			found = true
		}
	}
	if paths.gaveUp != nil {
		return Volume{}, "", paths.gaveUp
	}
	c := chooser{target: t, volumes: volumes}
	if !found && len(c.running()) == 0 {
		return Volume{}, "", c.noServer("for " + format.Quote(feed))
	}
	if !found || name == "" {
		return Volume{}, "", format.Errorf(syscall.EINVAL,
			"%s is not a feed of %s: give a feed's name, or DIR/.lustre/feed/NAME", format.Quote(feed), describe(volumes))
	}
	return v, name, nil
}

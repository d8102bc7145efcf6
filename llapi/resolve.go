package llapi

import (
	"cmp"
	"context"
	"os"
	"path"
	"slices"
	"strings"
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
// name. It refuses a path further in, so that a slip cannot stop the volume around it.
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
		return Volume{}, format.Errorf(syscall.EINVAL, "%s is not the top of a volume: it lies in %s", format.Quote(dir), describe([]Volume{v}))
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
			v, found = candidate, true
		}
	}
	if paths.gaveUp != nil {
		return Volume{}, "", paths.gaveUp
	}
	if c := (chooser{Target: t, volumes: volumes}); !found && len(c.running()) == 0 {
		return Volume{}, "", c.noServer("for " + format.Quote(feed))
	}
	if !found || name == "" {
		return Volume{}, "", format.Errorf(syscall.EINVAL,
			"%s is not a feed of %s: give a feed's name, or DIR/.lustre/feed/NAME", format.Quote(feed), describe(volumes))
	}
	return v, name, nil
}

// chooser ignores the errors of resolving a path. The part that did resolve is
// enough to choose a volume, even through a dead mount, and the call that
// follows reports what is wrong with the rest.
type chooser struct {
	Target
	volumes []Volume
	paths   *pathResolver
}

func newChooser(t Target) (chooser, error) {
	volumes, err := Volumes(t.RuntimeDir)
	return chooser{Target: t, volumes: volumes, paths: newPathResolver(context.Background(), t.RuntimeDir, t.WorkDir)}, err
}

// choose fails if a silent server kept a path from being resolved, as a symlink in its
// volume might have led to another.
func (c chooser) choose() (Volume, error) {
	c.paths.gaveUp = nil // A Pool chooses many times.
	v, err := c.byFirstChoice()
	if c.paths.gaveUp != nil {
		return Volume{}, c.paths.gaveUp
	}
	return v, err
}

func (c chooser) byFirstChoice() (Volume, error) {
	switch {
	case c.Volume != "":
		return c.byNameOrPath(c.Volume)
	case c.Path != "":
		return c.byPath(c.Path)
	case c.EnvVolume != "":
		return c.byNameOrPath(c.EnvVolume)
	}
	if c.WorkDir != "" {
		if v, ok := c.holdingDir(c.WorkDir); ok {
			return v, nil
		}
	}
	return c.onlyRunning()
}

func (c chooser) byNameOrPath(choice string) (Volume, error) {
	if i := slices.IndexFunc(c.volumes, func(v Volume) bool { return v.Name == choice }); i >= 0 {
		return c.volumes[i], nil
	}
	dir, err := c.paths.dir(choice)
	v, ok := c.holding(dir)
	// A mistyped name must not pass for a missing file in the working directory's volume.
	if !strings.Contains(choice, "/") && err != nil && v.Dir != dir {
		return Volume{}, c.noServer("for volume " + format.Quote(choice))
	}
	if !ok {
		return Volume{}, c.noServer("for " + format.Quote(choice))
	}
	return v, nil
}

func (c chooser) byPath(name string) (Volume, error) {
	resolved, _ := c.paths.file(name)
	if v, ok := c.holding(resolved); ok {
		return v, nil
	}
	if v, ok := c.holdingDir(name); ok {
		return v, nil
	}
	if running := c.running(); len(running) > 0 {
		return Volume{}, format.Errorf(syscall.EXDEV, "%s is outside every running volume: %s", format.Quote(name), describe(running))
	}
	return Volume{}, c.noServer("for " + format.Quote(name))
}

func (c chooser) holdingDir(name string) (Volume, bool) {
	dir, _ := c.paths.dir(name)
	return c.holding(dir)
}

// holding returns the innermost volume around a resolved path, and of two on one
// directory the one that runs.
func (c chooser) holding(resolved string) (best Volume, found bool) {
	for _, v := range c.volumes {
		if _, inside := v.Rel(resolved); inside && (len(v.Dir) > len(best.Dir) || v.Dir == best.Dir && v.Running) {
			best, found = v, true
		}
	}
	return best, found
}

func (c chooser) onlyRunning() (Volume, error) {
	switch running := c.running(); len(running) {
	case 0:
		return Volume{}, c.noServer("is running")
	case 1:
		return running[0], nil
	default:
		return Volume{}, format.Errorf(syscall.EINVAL,
			"several volumes are running: choose one with --volume or LFS_VOLUME from %s", describe(running))
	}
}

func (c chooser) running() []Volume {
	return slices.DeleteFunc(slices.Clone(c.volumes), func(v Volume) bool { return !v.Running })
}

func (c chooser) noServer(what string) error {
	if running := c.running(); len(running) > 0 {
		return format.Errorf(syscall.ENOTCONN, "no server %s; running: %s", what, describe(running))
	}
	if len(c.volumes) > 0 {
		return format.Errorf(syscall.ENOTCONN, "no server %s; dead: %s; start one with 'lfs mount DIR'", what, describe(c.volumes))
	}
	return format.Errorf(syscall.ENOTCONN, "no server %s (looked in %s): start one with 'lfs mount DIR'",
		what, format.Quote(cmp.Or(c.RuntimeDir, rpc.DefaultRuntimeDir)))
}

func describe(volumes []Volume) string {
	words := make([]string, len(volumes))
	for i, v := range volumes {
		words[i] = format.Quote(v.Name) + " at " + format.Quote(v.Dir)
	}
	return strings.Join(words, ", ")
}

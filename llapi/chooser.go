package llapi

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// chooser picks the volume that a Target means.
//
// It ignores the errors of resolving a path. The part that did resolve is
// enough to choose a volume, even through a dead mount, and the call that
// follows reports what is wrong with the rest.
type chooser struct {
	target  Target
	volumes []Volume
	paths   *pathResolver
}

func newChooser(t Target) (chooser, error) {
	volumes, err := Volumes(t.RuntimeDir)
	paths := newPathResolver(context.Background(), t.RuntimeDir, t.WorkDir)
	return chooser{target: t, volumes: volumes, paths: paths}, err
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
	case c.target.Volume != "":
		return c.byNameOrPath(c.target.Volume)
	case c.target.Path != "":
		return c.byPath(c.target.Path)
	case c.target.EnvVolume != "":
		return c.byNameOrPath(c.target.EnvVolume)
	}
	if c.target.WorkDir != "" {
		if v, ok := c.holdingDir(c.target.WorkDir); ok {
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
		return Volume{}, format.Errorf(syscall.EXDEV,
			"%s is outside every running volume: %s", format.Quote(name), describe(running))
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
		_, inside := v.Rel(resolved)
		isBetter := len(v.Dir) > len(best.Dir) || v.Dir == best.Dir && v.Running
		if inside && isBetter {
			best = v
			found = true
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
		return format.Errorf(syscall.ENOTCONN,
			"no server %s; dead: %s; start one with 'lfs mount DIR'", what, describe(c.volumes))
	}
	return format.Errorf(syscall.ENOTCONN, "no server %s (looked in %s): start one with 'lfs mount DIR'",
		what, format.Quote(cmp.Or(c.target.RuntimeDir, rpc.DefaultRuntimeDir)))
}

func describe(volumes []Volume) string {
	words := make([]string, len(volumes))
	for i, v := range volumes {
		words[i] = format.Quote(v.Name) + " at " + format.Quote(v.Dir)
	}
	return strings.Join(words, ", ")
}

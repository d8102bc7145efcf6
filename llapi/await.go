package llapi

import (
	"context"
	"slices"
)

// AwaitPaths waits until the servers answer whose mounts these paths lead into or through,
// and returns their volumes. It gives ETIMEDOUT if one is silent for 10 s. Call it before
// using a path with system calls, which would wait for a stopped server without limit.
//
// Only t's RuntimeDir and WorkDir count. A path that does not exist is no error.
func AwaitPaths(ctx context.Context, t Target, paths []string) ([]Volume, error) {
	resolver := newPathResolver(ctx, t.RuntimeDir, t.WorkDir)
	for _, name := range paths {
		resolved, _ := resolver.dir(name)
		if err := resolver.enter(resolved); err != nil {
			return nil, err
		}
	}
	if len(resolver.entered) == 0 {
		return nil, nil
	}
	volumes, err := Volumes(t.RuntimeDir)
	return slices.DeleteFunc(volumes, func(v Volume) bool { return !resolver.entered[v.home()] }), err
}

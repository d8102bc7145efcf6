package volume

import (
	"cmp"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount/deadmount"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/volume/home"
	"github.com/llfeed/llfeed/internal/volume/statedir"
)

// findDead returns the dead mount on a directory and that directory's resolved path. If there is no
// such mount, it returns nil and the path as it was given.
func findDead(dir string) (*deadmount.Mount, string) {
	resolved, err := mounts.Resolve(dir)
	if err != nil {
		return nil, dir
	}
	dead, _ := deadmount.Find(resolved) // A live mount is no dead one either.
	if dead == nil {
		return nil, dir
	}
	return dead, resolved
}

// IsDead reports whether the mount of a dead server is on a directory.
func IsDead(dir string) bool {
	dead, _ := findDead(dir)
	return dead != nil
}

// Release clears what a dead server has left of a volume. Without force it gives EBUSY if there are
// mounts below its dead one.
func Release(runtimeDir, dir string, force bool) error {
	if err := statedir.NeedRoot("releasing " + format.Quote(dir)); err != nil {
		return err
	}
	dead, dir := findDead(dir)
	if dead != nil {
		if err := dead.Remove(force); err != nil {
			return err
		}
	}
	runtimeDir, err := statedir.ResolveNew(cmp.Or(runtimeDir, rpc.DefaultRuntimeDir), "")
	if err != nil {
		return err
	}
	home.RemoveDead(runtimeDir, dir, "")
	return nil
}

package llapi

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/rpc"
)

// Volume is a directory tree that a server has announced.
type Volume struct {
	Name string
	// Dir is the top of the tree: absolute, and free of symlinks.
	Dir string
	// RuntimeDir is where the server announced itself; empty for the default.
	RuntimeDir string
	// Running is false if the server died and left the announcement behind.
	Running bool
}

// Volumes lists the volumes of a runtime directory by name, those of dead servers
// included. An empty runtimeDir is the default one.
func Volumes(runtimeDir string) ([]Volume, error) {
	runtimeDir = cmp.Or(runtimeDir, rpc.DefaultRuntimeDir)
	homes, err := rpc.Homes(runtimeDir)
	if err != nil {
		return nil, pathError("runtime directory "+format.Quote(runtimeDir), err)
	}
	var volumes []Volume
	for _, home := range homes {
		dir, err := home.Dir()
		if err != nil || dir == "" {
			continue // Its server is just starting or stopping.
		}
		v := Volume{Name: home.Name(), Dir: dir, RuntimeDir: runtimeDir}
		v.Running = !errors.Is(v.probe(), syscall.ENOTCONN)
		volumes = append(volumes, v)
	}
	return volumes, nil
}

// Rel returns an absolute, clean path relative to the volume's directory, which
// itself becomes "". It reports false for a path outside the volume.
func (v Volume) Rel(path string) (string, bool) {
	if path == v.Dir {
		return "", true
	}
	return strings.CutPrefix(path, strings.TrimSuffix(v.Dir, "/")+"/")
}

func (v Volume) home() rpc.Home {
	return rpc.HomeOf(cmp.Or(v.RuntimeDir, rpc.DefaultRuntimeDir), v.Name)
}

// probe finds out whether a server listens, without waiting for it to answer.
func (v Volume) probe() error {
	conn, err := v.home().Connect(context.Background())
	switch {
	case err == nil:
		return conn.Close()
	case errors.Is(err, syscall.EAGAIN): // Its backlog is full.
		return nil
	case errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, syscall.ENOENT):
		return format.Errorf(syscall.ENOTCONN,
			"no server for volume %s at %s: start it again, or release the directory with 'lfs umount'",
			format.Quote(v.Name), format.Quote(v.Dir))
	case errors.Is(err, syscall.EACCES):
		return format.Errorf(syscall.EPERM, "volume %s: only root and its admin group may use it", format.Quote(v.Name))
	}
	return pathError("socket "+format.Quote(v.home().Socket()), err)
}

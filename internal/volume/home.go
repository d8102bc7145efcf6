package volume

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/rpc"
)

// home is a volume's place in the runtime directory, locked by this process.
type home struct {
	rpc.Home
	dir *os.File
}

// claimHome takes a name, also from a dead server.
func claimHome(runtimeDir, name string) (*home, error) {
	h := &home{Home: rpc.HomeOf(runtimeDir, name)}
	_, err := os.Stat(runtimeDir)
	if os.IsNotExist(err) { // Whatever the umask, feeds' owners must get through.
		err = errors.Join(os.MkdirAll(runtimeDir, 0o755), os.Chmod(runtimeDir, 0o755))
	}
	if err == nil {
		h.dir, err = openOwnDir(unix.AT_FDCWD, string(h.Home), 0o755, true)
	}
	if err == nil {
		if err = lock(int(h.dir.Fd())); err != nil {
			h.dir.Close()
		}
	}
	if errors.Is(err, syscall.EWOULDBLOCK) {
		dir, _ := h.Dir()
		return nil, format.Errorf(syscall.EEXIST, "volume %s is already running, at %s; give this one another name with --name",
			format.Quote(name), format.Quote(dir))
	}
	if err != nil {
		return nil, fmt.Errorf("runtime directory %s: %w", format.Quote(string(h.Home)), err)
	}
	return h, nil
}

// listen announces the volume. Anyone may connect; each call is judged by who did.
func (h *home) listen(dir string) (listener *net.UnixListener, err error) {
	_ = os.Remove(h.Socket()) // A dead server's, if any.
	err = h.WithSocket(func(address string) error {
		listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: address, Net: "unix"})
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("listen on %s: %w", format.Quote(h.Socket()), err)
	}
	listener.SetUnlinkOnClose(false)
	err = errors.Join(os.Chmod(h.Socket(), 0o666), os.WriteFile(h.DirFile(), []byte(dir), 0o644), os.Chmod(h.DirFile(), 0o644))
	if err != nil {
		listener.Close()
		return nil, err
	}
	return listener, nil
}

// remove takes the announcement back.
func (h *home) remove() {
	_ = mounts.Unmount(h.FeedDir(), true) // Only a dead server leaves one.
	for _, path := range []string{h.DirFile(), h.Socket(), h.FeedDir(), string(h.Home)} {
		_ = os.Remove(path)
	}
	h.dir.Close()
}

// removeDeadHomes clears what dead servers of a directory have announced, except one.
func removeDeadHomes(runtimeDir, dir string, except rpc.Home) {
	homes, _ := rpc.Homes(runtimeDir) // Then there is nothing to clear.
	for _, other := range homes {
		if announced, _ := other.Dir(); announced == dir && other != except {
			if h, err := claimHome(runtimeDir, other.Name()); err == nil {
				h.remove()
			}
		}
	}
}

// IsDead reports whether the mount of a dead server is on a directory.
func IsDead(dir string) bool {
	dir, err := mounts.Resolve(dir)
	if err != nil {
		return false
	}
	found, _, _ := mounts.Inspect(dir)
	return found == mounts.Dead
}

// Release clears what a dead server has left of a volume.
func Release(runtimeDir, dir string, force bool) error {
	if err := needRoot("releasing " + format.Quote(dir)); err != nil {
		return err
	}
	if IsDead(dir) {
		dir, _ = mounts.Resolve(dir) // IsDead has just done that.
		// Nobody can do anything more in a dead mount, so only mounts below it need consent.
		table, err := mounts.ReadTable()
		if err == nil {
			err = mounts.Unmount(dir, force || len(table.Below(dir)) == 0)
		}
		if err != nil {
			return err
		}
	}
	runtimeDir, err := resolveNew(cmp.Or(runtimeDir, rpc.DefaultRuntimeDir), "")
	if err == nil {
		removeDeadHomes(runtimeDir, dir, "")
	}
	return err
}

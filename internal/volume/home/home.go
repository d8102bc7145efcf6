// Package home keeps a volume's place in the runtime directory, where clients find its socket.
//
// Whoever has a home's lock has the volume's name. A home that nobody has locked was left by a
// dead server, and tells clients that the volume needs starting again.
package home

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/volume/statedir"
)

// Home is a place that this process has locked.
type Home struct {
	paths rpc.Home
	dir   *os.File
}

// Claim takes a name, also from a dead server.
func Claim(runtimeDir, name string) (*Home, error) {
	paths := rpc.HomeOf(runtimeDir, name)
	dir, err := makeAndLock(runtimeDir, paths)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		served, _ := paths.Dir()
		return nil, format.Errorf(syscall.EEXIST,
			"volume %s is already running, at %s; give this one another name with --name",
			format.Quote(name), format.Quote(served))
	}
	if err != nil {
		return nil, fmt.Errorf("runtime directory %s: %w", format.Quote(string(paths)), err)
	}
	return &Home{paths: paths, dir: dir}, nil
}

func makeAndLock(runtimeDir string, paths rpc.Home) (*os.File, error) {
	_, err := os.Stat(runtimeDir)
	if os.IsNotExist(err) { // Whatever the umask, feeds' owners must get through.
		err = errors.Join(os.MkdirAll(runtimeDir, 0o755), os.Chmod(runtimeDir, 0o755))
	}
	if err != nil {
		return nil, err
	}
	dir, err := statedir.MakeOwn(unix.AT_FDCWD, string(paths), 0o755)
	if err != nil {
		return nil, err
	}
	if err := statedir.Lock(dir); err != nil {
		dir.Close()
		return nil, err
	}
	return dir, nil
}

// Inherit is Claim for a home that another program has locked in this process.
func Inherit(runtimeDir, name string, locked *os.File) *Home {
	return &Home{paths: rpc.HomeOf(runtimeDir, name), dir: locked}
}

// FD returns the descriptor that holds the lock.
func (h *Home) FD() int { return int(h.dir.Fd()) }

// FeedDir returns where the feed files are to be mounted.
func (h *Home) FeedDir() string { return h.paths.FeedDir() }

// Announce says that this is the home of the volume at dir, and returns its control socket. Anyone
// may connect; each call is judged by who did.
func (h *Home) Announce(dir string) (listener *net.UnixListener, err error) {
	socket := h.paths.Socket()
	_ = os.Remove(socket) // It is a dead server's, if there is one.
	err = h.paths.WithSocket(func(address string) error {
		listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: address, Net: "unix"})
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("listen on %s: %w", format.Quote(socket), err)
	}
	listener.SetUnlinkOnClose(false)
	dirFile := h.paths.DirFile()
	err = errors.Join(os.Chmod(socket, 0o666), os.WriteFile(dirFile, []byte(dir), 0o644), os.Chmod(dirFile, 0o644))
	if err != nil {
		listener.Close()
		return nil, err
	}
	return listener, nil
}

// Remove takes the announcement back, and frees the name.
func (h *Home) Remove() {
	_ = mounts.Unmount(h.FeedDir(), true) // Only a dead server leaves a mount there.
	for _, path := range []string{h.paths.DirFile(), h.paths.Socket(), h.FeedDir(), string(h.paths)} {
		_ = os.Remove(path)
	}
	h.dir.Close()
}

// Leave is Remove after a failed start. It keeps a dead server's announcement, which is still of use.
func (h *Home) Leave() {
	if _, err := h.paths.Dir(); err != nil {
		h.Remove()
		return
	}
	h.dir.Close()
}

// RemoveDead clears what dead servers of a directory have announced, under any name but except.
func RemoveDead(runtimeDir, dir, except string) {
	homes, _ := rpc.Homes(runtimeDir) // Then there is nothing to clear.
	for _, other := range homes {
		announced, _ := other.Dir()
		if announced != dir || other.Name() == except {
			continue
		}
		if h, err := Claim(runtimeDir, other.Name()); err == nil {
			h.Remove()
		}
	}
}

// CheckNotServed gives EBUSY if either directory of a layout has a running server.
func CheckNotServed(runtimeDir string, l statedir.Layout) error {
	homes, err := rpc.Homes(runtimeDir)
	for _, other := range homes {
		dir, _ := other.Dir()
		isOurs := dir == l.Dir || dir == l.Backing
		if isOurs && answers(other) {
			return format.Errorf(syscall.EBUSY, "%s is already served, as volume %s; stop that with 'lfs umount'",
				format.Quote(dir), format.Quote(other.Name()))
		}
	}
	return err
}

// answers reports whether a server listens in a home.
func answers(h rpc.Home) bool {
	conn, err := h.Connect(context.Background())
	if err == nil {
		conn.Close()
	}
	return err == nil
}

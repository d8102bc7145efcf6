package rpc

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
)

// DefaultRuntimeDir holds the servers' homes unless LFS_RUNTIME_DIR names another.
const DefaultRuntimeDir = "/run/lfs"

// RuntimeDir returns the runtime directory that the environment selects.
func RuntimeDir() string {
	if dir := os.Getenv("LFS_RUNTIME_DIR"); dir != "" {
		return dir
	}
	return DefaultRuntimeDir
}

// Home is one volume's directory in the runtime directory, named after the
// volume. A server that is killed leaves it behind, refusing connections.
type Home string

// HomeOf returns the home of the volume with this name.
func HomeOf(runtimeDir, name string) Home { return Home(filepath.Join(runtimeDir, name)) }

// Homes lists the homes in a runtime directory, sorted by name.
func Homes(runtimeDir string) ([]Home, error) {
	entries, err := os.ReadDir(runtimeDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var homes []Home
	for _, entry := range entries {
		home := HomeOf(runtimeDir, entry.Name())
		if _, err := home.Dir(); err == nil {
			homes = append(homes, home)
		}
	}
	return homes, nil
}

// Name returns the volume's name.
func (h Home) Name() string { return filepath.Base(string(h)) }

// DirFile is the file that holds the path of the volume's directory. It is not
// a symlink, which tools that walk the runtime directory might follow.
func (h Home) DirFile() string { return filepath.Join(string(h), "dir") }

// Dir returns the volume's directory: absolute, and free of symlinks.
func (h Home) Dir() (string, error) {
	dir, err := os.ReadFile(h.DirFile())
	return string(dir), err
}

// FeedDir is where the feed files are mounted.
func (h Home) FeedDir() string { return filepath.Join(string(h), "feed") }

// Socket is the control socket.
func (h Home) Socket() string { return filepath.Join(string(h), "control.sock") }

// Dial returns a connection from one server to another, which is made at its first call.
func (h Home) Dial() (*grpc.ClientConn, error) {
	options := append(RetryPolicy(),
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return h.Connect(ctx) }),
	)
	return grpc.NewClient("passthrough:///localhost", options...)
}

// Connect opens the control socket.
func (h Home) Connect(ctx context.Context) (conn net.Conn, err error) {
	err = h.WithSocket(func(address string) error {
		conn, err = new(net.Dialer).DialContext(ctx, "unix", address)
		return err
	})
	return conn, err
}

// WithSocket calls use with an address of the control socket that fits a
// sockaddr_un, however long the home's path is.
func (h Home) WithSocket(use func(address string) error) error {
	if len(h.Socket()) < len(unix.RawSockaddrUnix{}.Path) {
		return use(h.Socket())
	}
	dir, err := os.OpenFile(string(h), unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer dir.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), filepath.Base(h.Socket())))
}

package feedfs

import (
	"log/slog"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

// Server serves the feed files of one volume.
type Server struct {
	dir   string
	fs    *fileSystem
	mount *mounts.FUSE
	done  chan struct{}
}

// Mount shows feeds in dir, in place of any dead mount there. dir must be as
// mounts.Resolve returns it, and source is the name in the mount table.
func Mount(dir, source string, feeds Feeds, log *slog.Logger) (*Server, error) {
	dev, err := fusedev.Open()
	if err != nil {
		return nil, err
	}
	mount, err := mounts.NewFUSE(dev.Fd(), mounts.Options{
		Source:             source,
		DefaultPermissions: true,
		Flags:              mounts.ReadOnly | mounts.NoSuid | mounts.NoDev | mounts.NoExec,
	})
	if err != nil {
		dev.Stop()
		return nil, err
	}
	fs := newFileSystem(dev, feeds, log)
	err = fs.serve()
	if err == nil {
		err = mount.Attach(dir)
	}
	if err != nil {
		dev.Stop()
		mount.Close()
		return nil, err
	}
	return newServer(dir, fs, mount), nil
}

func newFileSystem(dev *fusedev.Device, feeds Feeds, log *slog.Logger) *fileSystem {
	return &fileSystem{
		RawFileSystem: fuse.NewDefaultRawFileSystem(),
		feeds:         feeds,
		dev:           dev,
		log:           log,
		mounted:       format.Now(),
		nodes:         make(map[uint64]node),
		readers:       make(map[uint64]*reader),
	}
}

func (fs *fileSystem) serve() error {
	return fs.dev.Serve(func() fuse.RawFileSystem { return fs }, fusedev.Options{
		// Nothing is cached, so neither is of use.
		Omit:   fuse.CAP_READDIRPLUS | fuse.CAP_AUTO_INVAL_DATA,
		Logger: fs.log,
	})
}

// newServer follows a file system that is being served to its end.
func newServer(dir string, fs *fileSystem, mount *mounts.FUSE) *Server {
	s := &Server{dir: dir, fs: fs, mount: mount, done: make(chan struct{})}
	go func() {
		defer close(s.done)
		if _, err := fs.dev.Wait(); err != nil {
			fs.log.Error("the feed files failed", "dir", dir, "error", err)
		}
		fs.closeReaders()
		mount.Close()
	}()
	return s
}

// Barrier returns once every feed file that was closed before the call has
// made its acknowledgement and let go of its feed.
func (s *Server) Barrier() { s.fs.dev.Barrier() }

// Done is closed when the files are no longer served and every session is
// closed: after Close, or after someone else unmounted them.
func (s *Server) Done() <-chan struct{} { return s.done }

// Close stops serving and removes the mount. Readers get an error, and what
// they had not acknowledged stays in their feeds.
func (s *Server) Close() error {
	s.fs.dev.Stop()
	<-s.done
	state, _, err := mounts.Inspect(s.dir)
	if err != nil || state != mounts.Dead {
		return err
	}
	return mounts.Unmount(s.dir, true)
}

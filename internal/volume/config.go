package volume

import (
	"cmp"
	"errors"
	"net"
	"path/filepath"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/broker"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/replica"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/volume/statedir"
)

const (
	minMaxLog     = 256 << 10
	defaultMaxLog = 16 << 30
	maxMaxLog     = 1 << 62
)

// Config says what to serve, and how. Only Mode and Dir are required.
type Config struct {
	Mode       Mode
	Dir        string
	Backing    string // where the files are, if not in Dir
	State      string // where the state is, if not in the files' .lustre
	Name       string
	RuntimeDir string
	Sync       bool
	MaxLog     uint64
	Audit      bool
	// AdminGroup's members may do what root may, except stop the volume.
	AdminGroup *uint32
	// Force starts a volume that cannot record all of its directory. Status then says so.
	Force bool
	// Context is the SELinux label of all files in a mount; "" leaves that to the policy.
	Context string
	// Version is that of this program.
	Version string
	// Successor, if set, is what takes over at a restart.
	Successor Successor
	// Metrics, if set, is where the Frontend answers scrapes.
	Metrics net.Listener
	// Listen, if set, is where replicas connect.
	Listen string
	// Join makes the volume a replica, and Master says where its master is now.
	Join   *replica.Token
	Master string
	// Cluster, if set, is the broker through which it shares definitions.
	Cluster *broker.Options
	// Clock, if set, times leases in place of the machine's.
	Clock replica.Clock
}

func (c *Config) layout() statedir.Layout {
	return statedir.Layout{Dir: c.Dir, Backing: c.Backing, State: c.State}
}

func (c *Config) setLayout(l statedir.Layout) {
	c.Dir = l.Dir
	c.Backing = l.Backing
	c.State = l.State
}

func (c *Config) captureSettings() capture.Settings {
	return capture.Settings{
		Name: c.Name, Dir: c.Dir, Backing: c.Backing, AuditRefusals: c.Audit, Force: c.Force, Context: c.Context,
	}
}

// resolve makes the paths absolute and free of symlinks, fills in the defaults, and refuses bad values.
func (c *Config) resolve(backend capture.Backend) (err error) {
	layout := c.layout()
	if err := layout.Resolve(); err != nil {
		return err
	}
	c.setLayout(layout)
	c.RuntimeDir = cmp.Or(c.RuntimeDir, rpc.DefaultRuntimeDir)
	if backend.Abilities(c.captureSettings()).CoversDir {
		err = c.resolveOutsideCover()
	} else {
		c.RuntimeDir, err = statedir.ResolveNew(c.RuntimeDir, "")
	}
	if err != nil {
		return err
	}
	if c.MaxLog != 0 && (c.MaxLog < minMaxLog || c.MaxLog > maxMaxLog) {
		return format.Errorf(syscall.EINVAL, "--max-log must be at least 256K, and within reason")
	}
	return c.resolveName()
}

// resolveOutsideCover keeps what the server uses while it runs out of the directory that it answers for.
func (c *Config) resolveOutsideCover() (err error) {
	c.RuntimeDir, err = c.layout().ResolveOutside("the runtime directory", c.RuntimeDir)
	if err != nil || c.Cluster == nil {
		return err
	}
	for _, file := range c.Cluster.Files() { // They are read again at each connection.
		dir, err := statedir.ResolveNew(filepath.Dir(file), c.Dir)
		if err == nil && mounts.Within(dir, c.Dir) {
			return format.Errorf(syscall.EINVAL, "%s is inside %s; keep the broker's credentials outside it",
				format.Quote(file), format.Quote(c.Dir))
		}
	}
	return nil
}

func (c *Config) resolveName() error {
	if c.Name != "" {
		return format.CheckName("volume", c.Name)
	}
	c.Name = filepath.Base(c.Dir)
	if err := format.CheckName("volume", c.Name); err != nil {
		return format.Errorf(format.ErrnoOf(err), "%v; give the volume one with --name", err)
	}
	return nil
}

// maxLogFor returns the limit of a log on the file system of fd: by default a tenth of that.
func (c *Config) maxLogFor(fd int) int64 {
	if c.MaxLog != 0 {
		return int64(c.MaxLog)
	}
	var fs unix.Statfs_t
	if unix.Fstatfs(fd, &fs) != nil || fs.Blocks == 0 {
		return defaultMaxLog
	}
	return min(max(int64(fs.Blocks/10)*fs.Frsize, minMaxLog), defaultMaxLog)
}

func (c *Config) metricsAddress() string {
	if c.Metrics == nil {
		return ""
	}
	return c.Metrics.Addr().String()
}

// Listen takes a TCP address, such as that for Config.Metrics.
func Listen(address string) (net.Listener, error) {
	_, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return nil, format.Errorf(syscall.EINVAL, "bad address %q: want HOST:PORT, such as 127.0.0.1:9477", address)
	}
	listener, err := net.Listen("tcp", address)
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return nil, format.Errorf(errno, "cannot listen on %s: %v", format.Quote(address), errno)
	}
	if err != nil {
		return nil, format.Errorf(syscall.EINVAL, "%v", err)
	}
	return listener, nil
}

package volume

import (
	"cmp"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/broker"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/replica"
	"github.com/llfeed/llfeed/internal/rpc"
)

// Mode is how a volume's changes are captured.
type Mode string

// The modes.
const (
	ModeMount Mode = "mount"
	ModeWatch Mode = "watch"
)

const (
	minMaxLog     = 256 << 10
	defaultMaxLog = 16 << 30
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
	// Metrics, if set, is where ServeMetrics answers.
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

// files returns the directory that holds the files.
func (c *Config) files() string { return cmp.Or(c.Backing, c.Dir) }

// coversFiles reports whether the volume is a mount that lies over its own files. With
// --backing they stay within reach by design, so nothing looks for ways to them.
func (c *Config) coversFiles() bool { return c.Mode == ModeMount && c.Backing == "" }

// statePath returns where the state is, as seen with nothing mounted.
func (c *Config) statePath() string {
	return cmp.Or(c.State, filepath.Join(c.files(), format.StateDirName))
}

func within(path, dir string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

func needRoot(what string) error {
	if os.Geteuid() != 0 {
		return format.Errorf(syscall.EPERM, "%s takes root: run it with sudo", what)
	}
	return nil
}

// resolve makes the paths absolute and free of symlinks, and fills in the defaults.
func (c *Config) resolve() (err error) {
	if c.Dir, err = mounts.Resolve(c.Dir); err != nil {
		return err
	}
	if c.Backing != "" {
		if c.Backing, err = c.resolveOutside("--backing", c.Backing, c.Dir); err != nil {
			return err
		}
		if c.Backing == c.Dir {
			c.Backing = ""
		} else if _, err = mounts.Resolve(c.Backing); err != nil {
			return err
		}
	}
	if c.State != "" {
		usual := filepath.Join(c.files(), format.StateDirName)
		if c.State, err = c.resolveOutside("--state", c.State, usual); c.State == usual {
			c.State = ""
		}
	}
	return err
}

// resolveForServing is resolve, with what only a server needs.
func (c *Config) resolveForServing() (err error) {
	if err = c.resolve(); err != nil {
		return err
	}
	if c.RuntimeDir = cmp.Or(c.RuntimeDir, rpc.DefaultRuntimeDir); c.Mode == ModeMount {
		c.RuntimeDir, err = c.resolveOutside("the runtime directory", c.RuntimeDir, "")
	} else {
		c.RuntimeDir, err = resolveNew(c.RuntimeDir, "")
	}
	if err != nil {
		return err
	}
	if c.Cluster != nil && c.Mode == ModeMount { // They are read again at each connection.
		for _, file := range c.Cluster.Files() {
			if dir, err := resolveNew(filepath.Dir(file), c.Dir); err == nil && within(dir, c.Dir) {
				return format.Errorf(syscall.EINVAL, "%s is inside %s; keep the broker's credentials outside it", format.Quote(file), format.Quote(c.Dir))
			}
		}
	}
	if c.MaxLog != 0 && (c.MaxLog < minMaxLog || c.MaxLog > 1<<62) {
		return format.Errorf(syscall.EINVAL, "--max-log must be at least 256K, and within reason")
	}
	if c.Name != "" {
		return format.CheckName("volume", c.Name)
	}
	c.Name = filepath.Base(c.Dir)
	if err := format.CheckName("volume", c.Name); err != nil {
		return format.Errorf(format.ErrnoOf(err), "%v; give the volume one with --name", err)
	}
	return nil
}

// resolveOutside resolves a path that must not lie in the volume, unless it is allowed.
func (c *Config) resolveOutside(what, path, allowed string) (string, error) {
	resolved, err := resolveNew(path, c.Dir)
	if err != nil || resolved == allowed {
		return resolved, err
	}
	for _, dir := range []string{c.Dir, c.files()} {
		if within(resolved, dir) && (dir == c.Dir || what != "--backing") {
			return "", format.Errorf(syscall.EINVAL, "%s %s is inside %s; choose a place outside it", what, format.Quote(resolved), format.Quote(dir))
		}
	}
	return resolved, nil
}

// resolveNew resolves a directory that may not exist yet. It does not look inside
// avoid, which may be a dead mount.
func resolveNew(path, avoid string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil || path == "/" {
		return path, err
	}
	parent, err := resolveNew(filepath.Dir(path), avoid)
	if path = filepath.Join(parent, filepath.Base(path)); err != nil || (avoid != "" && within(path, avoid)) {
		return path, err
	}
	if _, err := os.Lstat(path); os.IsNotExist(err) {
		return path, nil
	}
	return mounts.Resolve(path)
}

// maxLogFor returns the limit of a log on the file system of fd: by default a tenth of that.
func (c *Config) maxLogFor(fd int) int64 {
	var fs unix.Statfs_t
	if c.MaxLog != 0 || unix.Fstatfs(fd, &fs) != nil || fs.Blocks == 0 {
		return int64(cmp.Or(c.MaxLog, defaultMaxLog))
	}
	return min(max(int64(fs.Blocks/10)*fs.Frsize, minMaxLog), defaultMaxLog)
}

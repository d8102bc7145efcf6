package harness

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/llapi"
)

// Options configure a scratch volume. The zero value is a mount in place on a new tmpfs.
type Options struct {
	Mode  Mode
	Flags []string // more flags for lfs mount or watch
	Name  string   // the directory's name, and so the volume's; "vol" by default
	FS    *FS      // where the files live

	Backing    bool     // keep the files in another directory, with --backing
	State      string   // for --state
	Beside     *Volume  // share this volume's runtime directory
	Background bool     // let the server detach, as it does without --foreground
	Program    string   // the server's lfs, if not the one under test
	Wrapper    []string // a command that execs the server, such as prlimit
	// Timeout is when the server is killed, with a dump of its stacks. That frees
	// a test that hangs in a request. It is three minutes by default.
	Timeout time.Duration
}

// Volume is a scratch directory with its server. Its methods end the test on failure.
type Volume struct {
	Tree              // the directory that users see
	Options           // which the next Start uses
	RuntimeDir string // LFS_RUNTIME_DIR
	BackingDir string // Dir, unless Options.Backing is set
	Outside    string // a scratch directory that is no part of the volume
	Damaged    bool   // the test leaves a state that lfs check refuses

	foreground []*Process
	server     atomic.Pointer[os.Process] // nil while none should be running
	killed     bool                       // the last server had no chance to unmount
	client     *llapi.Client
}

// Start makes a volume and starts its server.
func Start(t testing.TB, opts Options) *Volume {
	t.Helper()
	v := New(t, opts)
	v.Start()
	return v
}

// New makes a volume's directories, but does not start its server.
func New(t testing.TB, opts Options) *Volume {
	t.Helper()
	NeedFUSE(t)
	Built(t, "bin") // The time for building is not the test's.
	opts.Mode = cmp.Or(opts.Mode, Mount)
	opts.Name = cmp.Or(opts.Name, "vol")
	if opts.FS == nil {
		opts.FS = NewFS(t, Tmpfs, 0)
	}
	v := &Volume{Tree: NewTree(t, filepath.Join(opts.FS.Dir, opts.Name)), Options: opts, Outside: Scratch(t)}
	v.BackingDir = v.Dir
	v.RuntimeDir = filepath.Join(v.Outside, "run")
	if opts.Backing {
		v.BackingDir = NewTree(t, v.Dir+".backing").Dir
	}
	if opts.Beside != nil {
		v.RuntimeDir = opts.Beside.RuntimeDir
	}
	watchdog := time.AfterFunc(cmp.Or(opts.Timeout, 3*time.Minute), v.timeOut)
	t.Cleanup(func() {
		defer watchdog.Stop()
		v.cleanUp()
	})
	return v
}

// StateDir returns the state directory on the backing file system. A mount in place hides it.
func (v *Volume) StateDir() string {
	return cmp.Or(v.State, filepath.Join(v.BackingDir, format.StateDirName))
}

// FeedPath returns the path of a feed file.
func (v *Volume) FeedPath(feed string) string {
	return filepath.Join(v.Dir, format.StateDirName, format.FeedDirName, feed)
}

// StartArgs returns the arguments of lfs that start the server in the background.
func (v *Volume) StartArgs() []string {
	args := []string{string(v.Mode), v.Dir}
	if v.Backing {
		args = append(args, "--backing", v.BackingDir)
	}
	if v.State != "" {
		args = append(args, "--state", v.State)
	}
	return append(args, v.Flags...)
}

// Mounts lists the mount points that belong to the volume.
func (v *Volume) Mounts() []string {
	v.t.Helper()
	return slices.Concat(MountsBelow(v.t, v.Dir), MountsBelow(v.t, v.home()))
}

func (v *Volume) home() string { return filepath.Join(v.RuntimeDir, v.Name) }

func (v *Volume) cleanUp() {
	defer v.inspect() // It must run even if stopping ends the test.
	if v.server.Load() != nil {
		v.stop("--force")
	}
}

// inspect looks at what the servers have left behind. Checks that every test
// should end with belong here.
func (v *Volume) inspect() {
	if server := v.server.Swap(nil); server != nil {
		dumpStacks(server)
	}
	v.disconnect()
	leaked := slices.Concat(detachAll(v.t, v.Dir), detachAll(v.t, v.home()))
	if len(leaked) > 0 && !v.killed {
		v.t.Errorf("leaked mounts: %q", leaked)
	}
	v.checkState()
	log := v.ServerLog()
	if crashReport.MatchString(log) {
		v.t.Error("the server crashed or raced")
	}
	if v.t.Failed() && log != "" {
		v.t.Logf("log of the server of %s:\n%s", v.Dir, log)
	}
}

// checkState runs lfs check on the state, if a server has made one.
func (v *Volume) checkState() {
	if v.Damaged {
		return
	}
	if _, err := os.Stat(filepath.Join(v.StateDir(), "definitions.db")); err != nil {
		return
	}
	// A state that is in use is shared with another volume, whose clean-up checks it.
	r := Run(v.t, v.Command("lfs", "check", "--state", v.StateDir()))
	if r.Code != 0 && r.Code != int(syscall.EBUSY) {
		v.t.Errorf("the state is not sound: %v", r)
	}
}

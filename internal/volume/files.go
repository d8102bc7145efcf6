package volume

import (
	"fmt"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/capture/mount/deadmount"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/tree"
	"github.com/llfeed/llfeed/internal/volume/home"
	"github.com/llfeed/llfeed/internal/volume/statedir"
)

// files are the directories that a volume holds open. Their locks keep other servers out.
type files struct {
	backing *mounts.Backing
	home    *home.Home
	state   *statedir.Dir
	// closeTree may be called more than once.
	closeTree func()
}

// openFiles opens the directory, the home and the state. It makes no state before it has looked for
// the one that there is, and has refused files that cannot be served.
func (v *Volume) openFiles(backingGiven bool, dead *deadmount.Mount) (found statedir.Found, err error) {
	cfg := &v.Config
	f := &v.files
	f.backing, err = mounts.OpenBacking(cfg.layout().Files())
	if err != nil {
		return found, err
	}
	if err := v.openTree(); err != nil {
		return found, err
	}
	if err := home.CheckNotServed(cfg.RuntimeDir, cfg.layout()); err != nil {
		return found, err
	}
	f.home, err = home.Claim(cfg.RuntimeDir, cfg.Name)
	if err != nil {
		return found, err
	}
	v.life.onStop(v.releaseHome)
	found, err = statedir.Find(statedir.Start{Layout: cfg.layout(), BackingGiven: backingGiven, Tree: v.Parts.Tree, Dead: dead})
	if err != nil {
		return found, err
	}
	cfg.setLayout(found.Layout)
	v.Notes = append(v.Notes, found.Notes...)
	if err := (coverage{volume: v}).checkSubvolumes(dead != nil, found.Exists); err != nil {
		return found, err
	}
	f.state, err = statedir.Open(cfg.layout(), v.Parts.Tree.FD())
	if err != nil {
		return found, err
	}
	v.life.onStop(v.releaseState)
	return found, nil
}

// inheritFiles is openFiles with the locks that the predecessor holds.
func (v *Volume) inheritFiles(from *handover.State) (err error) {
	f := &v.files
	f.backing, err = mounts.InheritBacking(int(from.GetBackingFd()), mounts.Instance(from.GetBackingInstance()))
	if err != nil {
		return err
	}
	if err := v.openTree(); err != nil {
		return err
	}
	homeDir, err := copyAsFile(from.GetHomeFd())
	if err != nil {
		return err
	}
	stateDir, err := copyAsFile(from.GetStateFd())
	if err != nil {
		return err
	}
	f.home = home.Inherit(v.Config.RuntimeDir, v.Config.Name, homeDir)
	v.life.onStop(v.releaseHome)
	f.state, err = statedir.Inherit(v.Config.layout(), stateDir)
	if err != nil {
		return err
	}
	v.life.onStop(v.releaseState)
	return nil
}

// passOn adds to state what inheritFiles needs.
func (f *files) passOn(state *handover.State) {
	passed := state.Passed()
	state.HomeFd = passed.Add(f.home.FD())
	state.StateFd = passed.Add(f.state.FD())
	state.BackingFd = passed.Add(f.backing.TreeFd())
	state.BackingInstance = string(f.backing.Instance)
}

// openTree follows the opening of the backing directory.
func (v *Volume) openTree() error {
	v.life.onStop(v.files.backing.Close)
	t, err := tree.New(v.files.backing.Fd, v.Config.Dir)
	if err != nil {
		return err
	}
	v.Parts.Tree = t
	v.files.closeTree = sync.OnceFunc(func() { t.Close() })
	v.life.onStop(v.files.closeTree)
	return nil
}

func (v *Volume) releaseHome() {
	if v.frontend == nil { // The start has failed.
		v.files.home.Leave()
	} else {
		v.files.home.Remove()
	}
}

func (v *Volume) releaseState() {
	v.files.closeTree() // The tree's hints are part of the state.
	if v.life.beforeRelease != nil {
		v.life.beforeRelease()
	}
	v.files.state.Close()
}

// mountInstances identifies the mounts of the files and of the state until the next boot. It is
// empty if the kernel cannot tell them from later ones.
func (f *files) mountInstances(stateOutside bool) string {
	ofFiles := f.backing.Instance
	ofState := ofFiles
	if stateOutside {
		ofState = mounts.InstanceOf(f.state.FD())
	}
	if ofFiles == "" || ofState == "" {
		return ""
	}
	return fmt.Sprintf("%s,%s", ofFiles, ofState)
}

// copyAsFile opens a copy of an inherited descriptor. The file closes that once it is
// garbage, while the descriptor itself may yet go back.
func copyAsFile(fd int32) (*os.File, error) {
	copied, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, unix.Stderr+1)
	if err != nil {
		return nil, fmt.Errorf("inherited descriptor %d: %w", fd, err)
	}
	return os.NewFile(uintptr(copied), "inherited"), nil
}

// Package backend makes a fanotify watch the capture of a volume.
//
// A watch stands in nobody's way, so it has none of the capture.Abilities, and nothing to give back
// at a stop. It finds the directory by its path, and stops the volume once that leads elsewhere.
package backend

import (
	"fmt"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/capture/watch"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/tree"
)

// Watch is the back end of lfs watch.
type Watch struct{}

func (Watch) Abilities(capture.Settings) capture.Abilities { return capture.Abilities{} }

func (Watch) StandTrial(capture.Settings, *handover.State) error { return nil }

func (Watch) Prepare(s capture.Settings, host capture.Host, overDeadMount bool) (capture.Prepared, error) {
	table, err := mounts.ReadTable()
	if err != nil {
		return capture.Prepared{}, err
	}
	if below := table.Below(s.Dir); len(below) > 0 && !overDeadMount { // Those go with a dead mount.
		host.Note(fmt.Sprintf("the mounts below %s, such as %s, are not watched",
			format.Quote(s.Dir), format.Quote(below[0].Point)))
	}
	backing, err := mounts.OpenBacking(s.Dir)
	if err != nil {
		return capture.Prepared{}, err
	}
	defer backing.Close()
	group, err := watch.Open(backing.Fd)
	if err != nil {
		return capture.Prepared{}, fmt.Errorf("%s: %w", format.Quote(s.Dir), err)
	}
	host.OnStop(group.Close)
	p := &prepared{dir: s.Dir, host: host, group: group}
	return capture.Prepared{Begin: p.begin}, nil
}

func (Watch) Inherit(s capture.Settings, host capture.Host, from capture.Inheritance) (capture.Prepared, error) {
	group, err := watch.Inherit(from.State.GetWatch(), from.Tree)
	if err != nil {
		return capture.Prepared{}, err
	}
	from.Predecessor.OnGiveBack(group.GiveBack)
	host.OnStop(group.Close)
	p := &prepared{dir: s.Dir, host: host, group: group, predecessor: from.Predecessor}
	return capture.Prepared{Begin: p.begin}, nil
}

// prepared is a fanotify group whose events nobody records yet.
type prepared struct {
	dir         string
	host        capture.Host
	group       *watch.Group
	predecessor capture.Predecessor // nil except in a restart
}

func (p *prepared) begin(parts capture.Parts) (capture.Capture, error) {
	around, err := p.openAround()
	if err != nil {
		return nil, err
	}
	cfg := watch.Config{Tree: parts.Tree, Around: around, Log: parts.Log, Filesets: parts.Filesets, Notify: parts.Notify}
	if sameDevice(parts.StateFD, parts.Tree.FD()) {
		cfg.State, err = parts.Tree.FIDOf(parts.StateFD)
		if err != nil {
			return nil, err
		}
	}
	anchor, err := watch.NewAnchor(parts.Anchor)
	if err != nil {
		return nil, err
	}
	if p.predecessor != nil {
		p.predecessor.Keep()
	}
	watcher, err := watch.Start(p.group, cfg)
	if err != nil {
		anchor.Close()
		return nil, err
	}
	w := &watching{host: p.host, parts: parts, watcher: watcher, anchor: anchor, closed: make(chan struct{})}
	if err := w.askForEvents(); err != nil {
		w.Close()
		return nil, err
	}
	go p.stopOnceMoved(w)
	return w, nil
}

func (p *prepared) stopOnceMoved(w *watching) {
	select {
	case <-w.anchor.Lost():
		p.host.Abandon(format.Errorf(syscall.ENOENT, "%s or its %s was moved, removed, unmounted or mounted over",
			format.Quote(p.dir), format.StateDirName))
	case <-w.closed:
	}
}

// openAround opens as much of the file system around the volume as a rename can reach.
func (p *prepared) openAround() (*tree.Tree, error) {
	top := highestInReach(p.dir)
	backing, err := mounts.OpenBacking(top)
	if err != nil {
		return nil, err
	}
	p.host.OnStop(backing.Close)
	around, err := tree.New(backing.Fd, top)
	if err != nil {
		return nil, err
	}
	p.host.OnStop(func() { around.Close() })
	return around, nil
}

// renameScope identifies a mount and a btrfs subvolume. A rename cannot lead out of either.
type renameScope struct{ mount, device uint64 }

func renameScopeOf(path string) (renameScope, error) {
	var st unix.Statx_t
	err := unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC, unix.STATX_MNT_ID, &st)
	return renameScope{mount: st.Mnt_id, device: unix.Mkdev(st.Dev_major, st.Dev_minor)}, err
}

// highestInReach returns the highest directory at or above dir that has its renameScope.
func highestInReach(dir string) string {
	own, err := renameScopeOf(dir)
	if err != nil {
		return dir
	}
	for dir != "/" {
		above, err := renameScopeOf(filepath.Dir(dir))
		if err != nil || above != own {
			break
		}
		dir = filepath.Dir(dir)
	}
	return dir
}

func sameDevice(a, b int) bool {
	var first, second unix.Stat_t
	return unix.Fstat(a, &first) == nil && unix.Fstat(b, &second) == nil && first.Dev == second.Dev
}

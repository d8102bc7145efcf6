package volume

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/watch"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/tree"
)

// watchCapture is a volume's fanotify watch.
type watchCapture struct {
	*watch.Watcher
	volume *Volume
	anchor *watch.Anchor
	closed chan struct{}
}

func (v *Volume) prepareWatch(found mounts.State) (func() (capture, error), error) {
	dir := v.cfg.Dir
	table, err := mounts.ReadTable()
	if err != nil {
		return nil, err
	}
	below := table.Below(dir)
	if len(below) > 0 && found != mounts.Dead {
		v.Notes = append(v.Notes, fmt.Sprintf("the mounts below %s, such as %s, are not watched", format.Quote(dir), format.Quote(below[0].Point)))
	}
	backing, err := mounts.OpenBacking(dir)
	if err != nil {
		return nil, err
	}
	defer backing.Close()
	group, err := watch.Open(backing.Fd)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", format.Quote(dir), err)
	}
	v.onStop(group.Close)
	return func() (capture, error) {
		// A dead mount guards the files until nothing can refuse the watch.
		if found == mounts.Dead {
			if err := mounts.Unmount(dir, true); err != nil {
				return nil, err
			}
		}
		return v.watch(group)
	}, nil
}

// inheritWatch is prepareWatch for a watch that another program has suspended.
func (v *Volume) inheritWatch(state *handover.State) (func() (capture, error), error) {
	group, err := watch.Inherit(state.GetWatch(), v.tree)
	if err != nil {
		return nil, err
	}
	v.predecessor.OnGiveBack(group.GiveBack)
	v.onStop(group.Close)
	return func() (capture, error) { return v.watch(group) }, nil
}

func (v *Volume) watch(group *watch.Group) (_ capture, err error) {
	cfg := watch.Config{Tree: v.tree, Log: v.log, Filesets: v.filesets, Notify: v.store.Notify}
	if cfg.Around, err = v.openAround(); err != nil {
		return nil, err
	}
	if sameDevice(v.state.fd, v.tree.FD()) {
		if cfg.State, err = v.tree.FIDOf(v.state.fd); err != nil {
			return nil, err
		}
	}
	anchor, err := v.linkFeedFiles()
	if err != nil {
		return nil, err
	}
	w := &watchCapture{volume: v, closed: make(chan struct{})}
	if w.anchor, err = watch.NewAnchor(anchor); err != nil {
		return nil, err
	}
	if v.predecessor != nil {
		v.predecessor.Keep()
	}
	if w.Watcher, err = watch.Start(group, cfg); err != nil {
		w.anchor.Close()
		return nil, err
	}
	if err := w.want(); err != nil {
		w.Close()
		return nil, err
	}
	go func() {
		select {
		case <-w.anchor.Lost():
			v.abandon(format.Errorf(syscall.ENOENT, "%s or its %s was moved, removed, unmounted or mounted over",
				format.Quote(v.cfg.Dir), format.StateDirName))
		case <-w.closed:
		}
	}()
	return w, nil
}

func sameDevice(a, b int) bool {
	var first, second unix.Stat_t
	return unix.Fstat(a, &first) == nil && unix.Fstat(b, &second) == nil && first.Dev == second.Dev
}

// openAround opens the highest directory above the volume that is in its mount and
// its btrfs subvolume. A rename cannot lead out of either.
func (v *Volume) openAround() (*tree.Tree, error) {
	mountOf := func(path string) ([3]uint64, error) {
		var st unix.Statx_t
		err := unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC, unix.STATX_MNT_ID, &st)
		return [3]uint64{st.Mnt_id, uint64(st.Dev_major), uint64(st.Dev_minor)}, err
	}
	top := v.cfg.Dir
	for own, err := mountOf(top); err == nil && top != "/"; top = filepath.Dir(top) {
		if above, err := mountOf(filepath.Dir(top)); err != nil || above != own {
			break
		}
	}
	backing, err := mounts.OpenBacking(top)
	if err != nil {
		return nil, err
	}
	v.onStop(backing.Close)
	around, err := tree.New(backing.Fd, top)
	if err == nil {
		v.onStop(func() { around.Close() })
	}
	return around, err
}

// linkFeedFiles makes DIR/.lustre/feed, and returns that path. The directory cannot be
// removed without it. If there is no making it, it returns the directory's.
func (v *Volume) linkFeedFiles() (string, error) {
	dir, err := v.state.fd, error(nil)
	if v.cfg.State != "" {
		dir, err = v.claimReservedDir()
	}
	if err == nil && !linksTo(dir, format.FeedDirName, v.home.FeedDir()) {
		_ = unix.Unlinkat(dir, format.FeedDirName, 0) // A dead server's, if any.
		err = unix.Symlinkat(v.home.FeedDir(), dir, format.FeedDirName)
	}
	if errors.Is(err, syscall.EROFS) || errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		v.Notes = append(v.Notes, fmt.Sprintf("cannot make %s: %v; the feed files are in %s", format.Quote(v.feedDir), err, format.Quote(v.home.FeedDir())))
		v.feedDir = v.home.FeedDir()
		return v.cfg.Dir, nil
	}
	if err != nil {
		return "", fmt.Errorf("%s: %w", format.Quote(filepath.Dir(v.feedDir)), err)
	}
	v.onStop(func() { _ = unix.Unlinkat(dir, format.FeedDirName, 0) }) // It may be gone.
	return v.feedDir, nil
}

func linksTo(dir int, name, target string) bool {
	buf := make([]byte, len(target)+1)
	size, err := unix.Readlinkat(dir, name, buf)
	return err == nil && string(buf[:size]) == target
}

// claimReservedDir opens DIR/.lustre for a volume whose state is elsewhere.
func (v *Volume) claimReservedDir() (int, error) {
	dir, err := openOwnDir(v.tree.FD(), format.StateDirName, 0o711, true)
	if err != nil {
		return -1, err
	}
	if err := lock(int(dir.Fd())); err != nil {
		dir.Close()
		return -1, format.Errorf(syscall.EBUSY, "another server is using it; stop that with 'lfs umount'")
	}
	v.onStop(func() {
		_ = unix.Unlinkat(v.tree.FD(), format.StateDirName, unix.AT_REMOVEDIR) // It may hold an older state.
		dir.Close()
	})
	return int(dir.Fd()), nil
}

// abandon stops a volume that can no longer be served truthfully.
func (v *Volume) abandon(reason error) {
	v.stopping.Lock()
	if !v.stopped {
		v.failure = cmp.Or(v.failure, reason)
		v.store.Notify(reason.Error() + "; the server stopped")
	}
	v.stopping.Unlock()
	if err := v.Stop(true); !errors.Is(err, reason) && err != nil {
		slog.Error("the volume has stopped", "error", err)
	}
}

// want includes aborted feeds, since the rescan that resumes one begins at once.
func (w *watchCapture) want() error {
	var wanted format.Mask
	for _, c := range w.volume.feeds.Consumers() {
		wanted |= c.Policy.Mask
	}
	return w.Want(wanted | w.volume.log.Wanted())
}

func (w *watchCapture) Redefined() error {
	err := w.want()
	if err != nil { // A feed would miss events and never know; after a restart it has a gap.
		go w.volume.abandon(err)
	}
	return err
}

func (w *watchCapture) Barrier() { _ = w.Flush() } // Status tells of a log that takes nothing.

func (w *watchCapture) Detach(bool) error { return nil }

func (w *watchCapture) Suspend(state *handover.State) error {
	state.Watch = w.Watcher.Suspend(state.Passed())
	return nil
}

func (w *watchCapture) Close() {
	close(w.closed)
	w.anchor.Close()
	if unrecorded := w.Watcher.Close(); unrecorded != 0 {
		w.volume.unseen = min(w.volume.unseen, unrecorded)
	}
}

package volume

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/feedfs"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/volume/statedir"
)

// feedFiles is the small mount in a volume's home that has a file for each feed. Users reach it by
// the link DIR/.lustre/feed.
type feedFiles struct {
	server *feedfs.Server // nil without /dev/fuse
	// unlinked says that the link could not be made.
	unlinked bool
	// captureBegun says that the volume's capture is set. The files can be opened before that.
	captureBegun atomic.Bool
}

func feedLinkIn(dir string) string {
	return filepath.Join(dir, format.StateDirName, format.FeedDirName)
}

func (ff *feedFiles) mount(v *Volume) error {
	dir := v.files.home.FeedDir()
	if err := os.Mkdir(dir, 0o755); err != nil && !os.IsExist(err) {
		return err
	}
	server, err := feedfs.Mount(dir, v.Config.Name, feedDirectory{volume: v}, slog.Default())
	forbidden := errors.Is(err, syscall.EPERM) && !v.Abilities.NeedsFUSE
	if errors.Is(err, syscall.ENODEV) || forbidden {
		v.note("without /dev/fuse there are no feed files; feedcat and the other commands work")
		return nil
	}
	if err != nil {
		return err
	}
	ff.server = server
	v.life.onStop(func() { server.Close() })
	return nil
}

// inherit is mount in a restart. from is nil if the predecessor had no feed files.
func (ff *feedFiles) inherit(v *Volume, from *handover.FeedFiles) error {
	if from == nil {
		return nil
	}
	server, err := feedfs.Inherit(from, v.files.home.FeedDir(), feedDirectory{volume: v}, slog.Default())
	if err != nil {
		return err
	}
	ff.server = server
	v.life.onStop(func() { server.Close() })
	return nil
}

func (ff *feedFiles) suspend(state *handover.State) {
	if ff.server != nil {
		state.FeedFiles = ff.server.Suspend(state.Passed())
	}
}

func (ff *feedFiles) barrier() {
	if ff.server != nil {
		ff.server.Barrier()
	}
}

// pathOf returns where users find a feed's file, or "" if there is none.
func (ff *feedFiles) pathOf(v *Volume, name string) string {
	if ff.server == nil {
		return ""
	}
	if ff.unlinked {
		return filepath.Join(v.files.home.FeedDir(), name)
	}
	return filepath.Join(feedLinkIn(v.Config.Dir), name)
}

// link makes the link as a real file, and returns its path. The directory cannot be removed without
// it. If the file system takes no link, it returns the directory's path instead.
func (ff *feedFiles) link(v *Volume) (string, error) {
	path := feedLinkIn(v.Config.Dir)
	err := makeFeedLink(v)
	if errors.Is(err, syscall.EROFS) || errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		v.note(fmt.Sprintf("cannot make %s: %v; the feed files are in %s",
			format.Quote(path), err, format.Quote(v.files.home.FeedDir())))
		ff.unlinked = true
		return v.Config.Dir, nil
	}
	if err != nil {
		return "", fmt.Errorf("%s: %w", format.Quote(filepath.Dir(path)), err)
	}
	return path, nil
}

func makeFeedLink(v *Volume) error {
	dir := v.StateFD()
	if v.Config.State != "" {
		top := v.Parts.Tree.FD()
		reserved, err := statedir.ClaimReserved(top)
		if err != nil {
			return err
		}
		v.life.onStop(func() {
			_ = unix.Unlinkat(top, format.StateDirName, unix.AT_REMOVEDIR) // It stays unless it is empty.
			reserved.Close()
		})
		dir = int(reserved.Fd())
	}
	target := v.files.home.FeedDir()
	if !linksTo(dir, format.FeedDirName, target) {
		_ = unix.Unlinkat(dir, format.FeedDirName, 0) // It is a dead server's, if there is one.
		if err := unix.Symlinkat(target, dir, format.FeedDirName); err != nil {
			return err
		}
	}
	v.life.onStop(func() { _ = unix.Unlinkat(dir, format.FeedDirName, 0) }) // It may be gone.
	return nil
}

func linksTo(dir int, name, target string) bool {
	buf := make([]byte, len(target)+1)
	size, err := unix.Readlinkat(dir, name, buf)
	return err == nil && string(buf[:size]) == target
}

// feedDirectory shows a volume's feeds to feedfs.
type feedDirectory struct{ volume *Volume }

func fileOf(f *feed.Feed) feedfs.Feed {
	return feedfs.Feed{ID: uint64(f.ID), Name: f.Name, Owner: f.Owner, Created: f.Created}
}

func (d feedDirectory) List() (files []feedfs.Feed) {
	for _, f := range d.volume.Parts.Feeds.List() {
		files = append(files, fileOf(f))
	}
	return files
}

func (d feedDirectory) Lookup(name string) (feedfs.Feed, bool) {
	f, err := d.volume.Parts.Feeds.Get(name)
	if err != nil {
		return feedfs.Feed{}, false
	}
	return fileOf(f), true
}

func (d feedDirectory) Open(name string) (feedfs.Session, error) {
	v := d.volume
	f, err := v.Parts.Feeds.Get(name)
	if err != nil {
		return nil, err
	}
	session, err := f.Open()
	if err != nil {
		return nil, err
	}
	// The first read is to have what was done before the open.
	if v.feedFiles.captureBegun.Load() {
		v.capture.Barrier()
	}
	_ = v.Parts.Log.Commit() // Reading tells of a failed log.
	return session, nil
}

package volume

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/feed"
	"github.com/llfeed/llfeed/internal/feedfs"
)

// feedDirectory shows the feeds to feedfs.
type feedDirectory struct{ *Volume }

func fileOf(f *feed.Feed) feedfs.Feed {
	return feedfs.Feed{ID: uint64(f.ID), Name: f.Name, Owner: f.Owner, Created: f.Created}
}

func (d feedDirectory) List() (files []feedfs.Feed) {
	for _, f := range d.feeds.List() {
		files = append(files, fileOf(f))
	}
	return files
}

func (d feedDirectory) Lookup(name string) (feedfs.Feed, bool) {
	f, err := d.feeds.Get(name)
	if err != nil {
		return feedfs.Feed{}, false
	}
	return fileOf(f), true
}

func (d feedDirectory) Open(name string) (feedfs.Session, error) {
	f, err := d.feeds.Get(name)
	if err != nil {
		return nil, err
	}
	session, err := f.Open()
	if err != nil {
		return nil, err
	}
	// The first read is to have what was done before the open.
	if d.ready.Load() {
		d.capture.Barrier()
	}
	_ = d.log.Commit() // Reading tells of a failed log.
	return session, nil
}

func (v *Volume) mountFeedFiles() (err error) {
	dir := v.home.FeedDir()
	v.feedDir = filepath.Join(v.cfg.Dir, format.StateDirName, format.FeedDirName)
	if err := os.Mkdir(dir, 0o755); err != nil && !os.IsExist(err) {
		return err
	}
	v.feedFiles, err = feedfs.Mount(dir, v.cfg.Name, feedDirectory{v}, slog.Default())
	if errors.Is(err, syscall.ENODEV) || (errors.Is(err, syscall.EPERM) && v.cfg.Mode == ModeWatch) {
		v.Notes = append(v.Notes, "without /dev/fuse there are no feed files; feedcat and the other commands work")
		return nil
	}
	if err == nil {
		v.onStop(func() { v.feedFiles.Close() })
	}
	return err
}

// feedPath returns where a feed's file is, or "" if there is none.
func (v *Volume) feedPath(name string) string {
	if v.feedFiles == nil {
		return ""
	}
	return filepath.Join(v.feedDir, name)
}

// settle waits for the closes that have returned, so that an answer reflects them.
func (v *Volume) settle() {
	if v.capture.Barrier(); v.feedFiles != nil {
		v.feedFiles.Barrier()
	}
}

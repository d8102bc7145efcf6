package main

import (
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// The subjects that the targets speak of.
const (
	plain        = "plain directory"
	bindfs       = "bindfs"
	loggedfs     = "LoggedFS"
	mount        = "lfs mount"
	noFeed       = "lfs mount, no feed"
	tenFeeds     = "lfs mount, ten feeds"
	withUndo     = "lfs mount, undo"
	watch        = "lfs watch"
	fanotifyOnly = "fanotify, events discarded"
)

// subject is something that can be put over a directory.
type subject struct {
	name  string
	start func(r *rig, dir string) (running, error)
	// before says that it is the earlier build of llfeed.
	before bool
}

// running is a subject at work. Either function may be nil.
type running struct {
	check func(creations int) error
	stop  func() error
}

func subjects() []subject {
	nothing := func(*rig, string) (running, error) { return running{}, nil }
	inotifywait := func(r *rig, dir string) (running, error) {
		const events = "create,open,close,modify,attrib,delete,move"
		return r.startWatcher(dir, "inotifywait", "-m", "-r", "-q", "-e", events, dir)
	}
	fatrace := func(r *rig, dir string) (running, error) { return r.startWatcher(dir, "fatrace", "--current-mount") }
	fanotify := func(r *rig, dir string) (running, error) { return r.startWatcher(dir, "bench", fanotifyRole, dir) }
	startBindfs := func(r *rig, dir string) (running, error) { return r.startLayer(dir, "bindfs", "-f", dir, dir) }
	startLoggedFS := func(r *rig, dir string) (running, error) {
		return r.startLayer(dir, "loggedfs", "-f", "-l", dir+".log", dir)
	}
	auditing := llfeed{mode: "mount", flags: []string{"--audit-refusals"}, mask: usualMask | format.MaskErr, feeds: 1}
	return []subject{
		{name: plain, start: nothing},
		{name: "inotifywait -r", start: inotifywait},
		{name: "fatrace", start: fatrace},
		{name: fanotifyOnly, start: fanotify},
		{name: watch, start: llfeed{mode: "watch", mask: usualMask, feeds: 1}.start},
		{name: mount, start: llfeed{mode: "mount", mask: usualMask, feeds: 1}.start},
		{name: noFeed, start: llfeed{mode: "mount"}.start},
		{name: tenFeeds, start: llfeed{mode: "mount", mask: usualMask, feeds: 10}.start},
		{name: "lfs mount, FF_READ", start: llfeed{mode: "mount", mask: format.MaskFile, feeds: 1}.start},
		{name: withUndo, start: llfeed{mode: "mount", mask: usualMask, feeds: 1, undo: true}.start},
		{name: "lfs mount --audit-refusals", start: auditing.start},
		{name: bindfs, start: startBindfs},
		{name: loggedfs, start: startLoggedFS},
	}
}

// llfeed is one configuration of a volume. The first feed has a live consumer.
type llfeed struct {
	mode  string
	flags []string
	mask  format.Mask
	feeds int
	undo  bool
}

func (l llfeed) start(r *rig, dir string) (running, error) {
	v, err := r.startVolume(l.mode, dir, l.flags...)
	for i := 0; i < l.feeds && err == nil; i++ {
		var feed string
		if feed, err = v.newFeed(format.Global, l.mask); err == nil && i == 0 {
			err = v.follow(feed)
		}
	}
	if l.undo && err == nil {
		err = r.run("lfs", "undo", "on", format.Global)
	}
	return running{check: v.checkArrived, stop: v.stop}, err
}

// background starts a peer, whose output goes to a file beside the directory, as llfeed's does.
func (r *rig) background(dir, name string, args ...string) (stop func() error, err error) {
	out, err := os.Create(dir + ".out")
	if err != nil {
		return nil, err
	}
	defer out.Close()
	cmd := r.command(context.Background(), name, args...)
	cmd.Stdout = out
	cmd.Stderr = out
	cmd.Dir = r.disk
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	return func() error {
		_ = cmd.Process.Signal(syscall.SIGTERM) // It may have ended.
		if _, ended := errors.AsType[*exec.ExitError](cmd.Wait()); !ended && cmd.ProcessState == nil {
			return errors.New(name + " cannot be waited for")
		}
		_ = os.Remove(dir + ".log") // Only one of them writes that.
		return os.Remove(out.Name())
	}, nil
}

// startWatcher returns once the peer has reported something.
func (r *rig) startWatcher(dir, name string, args ...string) (running, error) {
	stop, err := r.background(dir, name, args...)
	if err != nil {
		return running{}, err
	}
	return running{stop: stop}, r.waitFor(name, func() bool {
		_ = errors.Join(os.WriteFile(dir+"/probe", nil, 0o644), os.Remove(dir+"/probe"))
		out, err := os.Open(dir + ".out")
		if err != nil {
			return false
		}
		defer out.Close()
		text, _ := io.ReadAll(out)
		return strings.Contains(string(text), dir)
	})
}

func (r *rig) startLayer(dir, name string, args ...string) (running, error) {
	stop, err := r.background(dir, name, args...)
	if err != nil {
		return running{}, err
	}
	unmount := func() error { return errors.Join(unix.Unmount(dir, unix.MNT_DETACH), stop()) }
	return running{stop: unmount}, r.waitFor(name, func() bool {
		var fs unix.Statfs_t
		return unix.Statfs(dir, &fs) == nil && fs.Type == unix.FUSE_SUPER_MAGIC
	})
}

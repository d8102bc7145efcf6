package volume

import (
	"fmt"
	"log/slog"
	"strings"
	"syscall"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture/mount"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/internal/kernel/fusedev"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/rpc"
	"github.com/llfeed/llfeed/internal/store"
)

// noticeTime is more than it takes to learn that someone has unmounted the volume.
const noticeTime = format.Time(2 * time.Second)

// mountCapture is a volume's FUSE mount.
type mountCapture struct {
	*mount.FS
	dir    string
	mount  *mounts.FUSE
	watch  *mounts.Watch
	bypass *bypassMonitor // nil if the mount point cannot be examined
}

// sourceSuffix ends the mount's name in the mount table. It tells a dead mount of
// this state from that of another.
func sourceSuffix(uuid store.UUID) string { return fmt.Sprintf(":%x", uuid[:4]) }

func volumeOfSource(source string) string { return source[:max(strings.LastIndexByte(source, ':'), 0)] }

func (v *Volume) prepareMount(found mounts.State) (func() (capture, error), error) {
	device, err := fusedev.Open()
	if err != nil {
		return nil, err
	}
	v.onStop(device.Stop)
	fresh := isFresh(found)
	if err := v.checkMountPoint(fresh); err != nil {
		return nil, err
	}
	monitor, err := v.monitorFor(fresh, openBareMountPoint)
	if err != nil {
		return nil, err
	}
	return func() (capture, error) { return v.mount(device, monitor) }, nil
}

// monitorFor returns nil if the directory under a mount with --backing cannot be opened.
func (v *Volume) monitorFor(fresh bool, openBare func(dir string) *mounts.Backing) (*bypassMonitor, error) {
	if v.cfg.coversFiles() {
		return v.newBypassMonitor(fresh, nil)
	}
	bare := openBare(v.cfg.Dir)
	if bare == nil {
		return nil, nil
	}
	v.onStop(bare.Close)
	return v.newBypassMonitor(fresh, bare)
}

// isFresh reports whether a start finds no mount of ours on its directory.
func isFresh(found mounts.State) bool { return found == mounts.Unmounted || found == mounts.Foreign }

// checkMountPoint refuses to hide other mounts, and to shut NFS clients out. A start over a dead
// mount is never refused for those, as the directory would stay unreachable.
func (v *Volume) checkMountPoint(fresh bool) error {
	if v.cfg.Force || !fresh {
		return nil
	}
	table, err := mounts.ReadTable()
	if err != nil {
		return err
	}
	if below := table.Below(v.cfg.Dir); len(below) > 0 {
		return format.Errorf(syscall.EBUSY, "%s has a mount below it, at %s, which would be hidden; unmount that, or use --force",
			format.Quote(v.cfg.Dir), format.Quote(below[0].Point))
	}
	return v.checkExport(table)
}

// noteLostMounts tells of the mounts that were in a dead mount, and have gone with it.
func (v *Volume) noteLostMounts(lost []mounts.Mount) {
	for _, m := range lost {
		v.store.Notify(fmt.Sprintf("the mount at %s has gone with the dead mount that it was in; mount it again",
			format.Quote(m.Point)))
	}
}

// checkNotServed refuses a directory that has a running server.
func (v *Volume) checkNotServed() error {
	homes, err := rpc.Homes(v.cfg.RuntimeDir)
	for _, other := range homes {
		if dir, _ := other.Dir(); (dir == v.cfg.Dir || dir == v.cfg.Backing) && answers(other) {
			return format.Errorf(syscall.EBUSY, "%s is already served, as volume %s; stop that with 'lfs umount'",
				format.Quote(dir), format.Quote(other.Name()))
		}
	}
	return err
}

func (v *Volume) mount(device *fusedev.Device, monitor *bypassMonitor) (_ capture, err error) {
	m := &mountCapture{dir: v.cfg.Dir, bypass: monitor}
	flags := v.backing.Flags
	if v.cfg.Audit { // The kernel would open devices for anyone.
		flags |= mounts.NoDev
	}
	m.mount, err = mounts.NewFUSE(device.Fd(), mounts.Options{
		Source: v.cfg.Name + sourceSuffix(v.id.UUID), DefaultPermissions: !v.cfg.Audit, Flags: flags, MaxRead: fusedev.MaxRead,
		Context: v.context(),
	})
	if err != nil {
		return nil, err
	}
	cfg, err := v.mountConfig(monitor)
	if err == nil {
		m.FS, err = mount.New(device, cfg)
	}
	if err == nil {
		err = m.Serve()
	}
	if err != nil {
		m.mount.Close()
		return nil, err
	}
	_ = m.mount.SetReadAhead(2 * fusedev.MaxTransfer) // It is only slower without.
	err = m.mount.Attach(m.dir)
	if err == nil {
		err = v.follow(m)
	}
	if err != nil {
		_ = m.Detach(true) // It may not be attached.
		m.Close()
		return nil, err
	}
	return m, nil
}

// inheritMount is prepareMount for a mount that another program has suspended.
func (v *Volume) inheritMount(state *handover.State) (func() (capture, error), error) {
	x := state.GetMount()
	m := &mountCapture{dir: v.cfg.Dir, mount: mounts.InheritFUSE(x.GetDeviceNumber())}
	var err error
	if m.bypass, err = v.monitorFor(false, reopenBareMountPoint); err != nil {
		return nil, err
	}
	if m.bypass != nil {
		m.bypass.clearAt = format.Time(x.GetClearAt())
	}
	return func() (capture, error) {
		cfg, err := v.mountConfig(m.bypass)
		if err == nil {
			m.FS, err = mount.Inherit(x, cfg)
		}
		if err != nil {
			return nil, err
		}
		v.predecessor.Keep()
		if err := m.Serve(); err != nil {
			return nil, err
		}
		return m, v.follow(m)
	}, nil
}

func (v *Volume) mountConfig(monitor *bypassMonitor) (cfg mount.Config, err error) {
	cfg = mount.Config{
		Tree: v.tree, Log: v.log, Filesets: v.filesets, Undo: v.undo, FeedDir: v.home.FeedDir(),
		Audit: v.cfg.Audit, Exposed: !v.cfg.coversFiles(), Peers: v.peers, Replica: v.peers.IsReplica(),
	}
	if v.cfg.State == "" {
		cfg.State, err = v.tree.FIDOf(v.state.fd)
	}
	if err == nil && monitor != nil {
		cfg.Bypassed, err = monitor.beforeAttach()
	}
	return cfg, err
}

// follow looks for ways around a mount that is attached, and stops the volume once that is gone.
func (v *Volume) follow(m *mountCapture) (err error) {
	if m.watch, err = mounts.WatchMount(m.dir); err != nil {
		return err
	}
	if m.bypass != nil {
		if err := m.bypass.start(m.FS); err != nil {
			return err
		}
	}
	go func() {
		select {
		case <-m.Device().Done():
		case <-m.watch.Gone():
		}
		if err := v.stop(true, format.Now()-noticeTime); err != nil {
			slog.Error("the volume has stopped", "error", err)
		}
	}()
	return nil
}

// context returns the label for the mount. Like mount(8), it drops that where there is no
// SELinux, so that one line of fstab serves a machine either way.
func (v *Volume) context() string {
	if v.cfg.Context != "" && !kernel.HasSELinux() {
		v.Notes = append(v.Notes, "--context has no effect, as SELinux is not enabled")
		return ""
	}
	return v.cfg.Context
}

func (m *mountCapture) Barrier() { m.Device().Barrier() }

func (m *mountCapture) Redefined() error { return nil }

func (m *mountCapture) Detach(force bool) error {
	state, top, err := mounts.Inspect(m.dir)
	switch {
	case err != nil:
		return err
	case top.Device == m.mount.Device():
		return mounts.Unmount(m.dir, force)
	case state == mounts.Dead && m.watch != nil:
		// Someone has unmounted ours, and uncovered the dead one that it was put on.
		return mounts.Unmount(m.dir, true)
	}
	return nil // Someone has done it, and what is there now is not ours to remove.
}

func (m *mountCapture) Suspend(state *handover.State) (err error) {
	var clearAt format.Time
	if m.bypass != nil {
		m.bypass.close()
		clearAt = m.bypass.clearAt
	}
	if state.Mount, err = m.FS.Suspend(state.Passed()); err != nil {
		return err
	}
	state.Mount.DeviceNumber, state.Mount.ClearAt = m.mount.Device(), int64(clearAt)
	return nil
}

func (m *mountCapture) Close() {
	if m.bypass != nil {
		m.bypass.close()
	}
	if m.watch != nil {
		m.watch.Close()
	}
	m.FS.Close()
	m.mount.Close()
}

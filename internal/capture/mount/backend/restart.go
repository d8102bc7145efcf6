package backend

import (
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/capture/mount"
	"github.com/llfeed/llfeed/internal/capture/mount/bypass"
	"github.com/llfeed/llfeed/internal/handover"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

// CheckRestart also refuses a mount in whose place the new program would find another, or none.
// That would follow even a bind mount of the volume, and stop once the bind is gone.
func (m *mounted) CheckRestart(program string) error {
	table, err := mounts.ReadTable()
	if err != nil {
		return err
	}
	dir := m.settings.Dir
	if m.isDisplaced(table) {
		return format.Errorf(syscall.ESTALE, "%s no longer leads to it; see 'lfs status'", format.Quote(dir))
	}
	top, _ := table.Top(dir)
	isSameBelow := func(other mounts.Mount) bool {
		return other.ID == top.Parent && other.Point == dir && other.Device == top.Device
	}
	if slices.ContainsFunc(table, isSameBelow) {
		return format.Errorf(syscall.EBUSY, "%s is bound onto itself; unmount that bind mount first", format.Quote(dir))
	}
	return checkReachable(dir, program)
}

func (m *mounted) KnownFiles() uint64 { return uint64(m.fs.KnownFiles()) }

// StandTrial also shortens the pause. Users wait about a microsecond for each file that the mount
// knows, and a busy server knows millions, nearly all of them unused. The kernel is made to forget
// those here, while users go on, because the server itself must not use its mount.
func (Mount) StandTrial(s capture.Settings, server *handover.State) error {
	if err := checkReachable(s.Dir, filesOfProgram()...); err != nil {
		return err
	}
	if server.GetKnownFiles() > capture.FewFiles {
		_ = mounts.DropCaches(s.Dir) // The pause is only longer without.
	}
	return nil
}

func (m *mounted) Suspend(state *handover.State) (err error) {
	var clearAt format.Time
	if m.monitor != nil {
		clearAt = m.monitor.Close()
	}
	state.Mount, err = m.fs.Suspend(state.Passed())
	if err != nil {
		return err
	}
	state.Mount.DeviceNumber = m.fuse.Device()
	state.Mount.ClearAt = int64(clearAt)
	return nil
}

func (Mount) Inherit(s capture.Settings, host capture.Host, from capture.Inheritance) (capture.Prepared, error) {
	suspended := from.State.GetMount()
	fuse := mounts.InheritFUSE(suspended.GetDeviceNumber())
	looking := bypass.Config{Dir: s.Dir, Covered: true, ClearAt: format.Time(suspended.GetClearAt())}
	p := newPrepared(s, host, looking, reopenBare)
	resume := func(parts capture.Parts) (capture.Capture, error) {
		cfg, err := p.fsConfig(parts)
		if err != nil {
			return nil, err
		}
		fs, err := mount.Inherit(suspended, cfg)
		if err != nil {
			return nil, err
		}
		from.Predecessor.Keep()
		if err := fs.Serve(); err != nil {
			return nil, err
		}
		unix.Close(int(suspended.GetNodesFd())) // It has been read, and can no longer go back.
		m := &mounted{settings: s, fs: fs, fuse: fuse, monitor: p.monitor}
		return m, m.keepWatch(host)
	}
	return capture.Prepared{OpenFiles: mount.OpenIntents(suspended), Begin: resume}, nil
}

package backend

import (
	"fmt"
	"time"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	"github.com/llfeed/llfeed/internal/capture/mount"
	"github.com/llfeed/llfeed/internal/capture/mount/bypass"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/undo/restore"
)

// noticeTime is more than it takes to learn that someone has unmounted the volume.
const noticeTime = format.Time(2 * time.Second)

// mounted is the capture.Capture of a running mount.
type mounted struct {
	settings capture.Settings
	fs       *mount.FS
	fuse     *mounts.FUSE
	watch    *mounts.Watch   // nil until the mount is attached
	monitor  *bypass.Monitor // nil if the mount point cannot be examined
}

var (
	_ capture.UndoHost = (*mounted)(nil)
	_ capture.PeerHost = (*mounted)(nil)
)

// keepWatch looks for ways around a mount that is attached, and stops the volume once that is gone.
func (m *mounted) keepWatch(host capture.Host) (err error) {
	m.watch, err = mounts.WatchMount(m.settings.Dir)
	if err != nil {
		return err
	}
	if m.monitor != nil {
		if err := m.monitor.Start(m.fs, host.Note); err != nil {
			return err
		}
	}
	go func() {
		select {
		case <-m.fs.Device().Done():
		case <-m.watch.Gone():
		}
		host.Detached(format.Now() - noticeTime)
	}()
	return nil
}

// Files returns the file system, for the replicas and moves that change its files.
func (m *mounted) Files() capture.SharedFiles { return m.fs }

func (m *mounted) Flush() error { return m.fs.Flush() }

func (m *mounted) Barrier() { m.fs.Device().Barrier() }

// Redefined has nothing to do, as each operation asks the log what is wanted.
func (m *mounted) Redefined() error { return nil }

func (m *mounted) WriteMappings() { m.fs.WriteMappings() }

func (m *mounted) BeginRollback() (restore.Mount, error) {
	if m.monitor != nil {
		if err := m.monitor.TellUndo(); err != nil {
			return nil, err
		}
	}
	m.fs.WriteMappings()
	if err := m.fs.Flush(); err != nil {
		return nil, err
	}
	return m.fs.ForRollback(), nil
}

func (m *mounted) Look() {
	if m.monitor != nil {
		m.monitor.Look()
	}
}

func (m *mounted) Problems() (problems []string) {
	if m.monitor != nil {
		problems = m.monitor.Problems()
	}
	if problem := m.placeProblem(); problem != "" {
		problems = append(problems, problem)
	}
	if m.fs.Crowded() {
		problems = append(problems,
			"users hold nearly as many files open as the server can; start it with a higher limit on descriptors")
	}
	return problems
}

// placeProblem says who cannot get to the mount, or returns "".
func (m *mounted) placeProblem() string {
	table, err := mounts.ReadTable()
	if err != nil {
		return "" // The volume reads it too, and reports that.
	}
	if m.isDisplaced(table) {
		return fmt.Sprintf("recording is incomplete: %s no longer leads to the volume, as it or a directory above "+
			"has been mounted over or moved; undo that, and stop the volume before doing it again",
			format.Quote(m.settings.Dir))
	}
	if err := checkExport(m.settings, table); err != nil {
		return err.Error()
	}
	return ""
}

// isDisplaced reports whether the directory's path has ceased to lead to the mount.
func (m *mounted) isDisplaced(table mounts.Table) bool {
	inPlace := func(table mounts.Table) bool {
		top, found := table.Top(m.settings.Dir)
		return found && top.Device == m.fuse.Device() && top.Root == "/"
	}
	if inPlace(table) {
		return false
	}
	// A table that changes while it is read can miss the line of our mount.
	again, err := mounts.ReadTable()
	return err != nil || !inPlace(again)
}

func (m *mounted) Detach(force bool) error {
	dir := m.settings.Dir
	state, top, err := mounts.Inspect(dir)
	if err != nil {
		return err
	}
	if top.Device == m.fuse.Device() {
		return mounts.Unmount(dir, force)
	}
	if state == mounts.Dead && m.watch != nil {
		// Someone has unmounted ours, and uncovered the dead one that it was put on.
		return mounts.Unmount(dir, true)
	}
	return nil // Someone has done it, and what is there now is not ours to remove.
}

func (m *mounted) Close() (unrecorded format.Time) {
	if m.monitor != nil {
		m.monitor.Close()
	}
	if m.watch != nil {
		m.watch.Close()
	}
	m.fs.Close()
	m.fuse.Close()
	return 0
}

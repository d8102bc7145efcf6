//go:build guest

package guest

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/llfeed/llfeed/test/harness"
)

// machineVolume makes a directory on the machine's own disk, for a server that systemd
// or mount(8) is to start. Clean-up removes it, and fails the test if it is still mounted.
func machineVolume(t *testing.T, dir string) *harness.Volume {
	t.Helper()
	t.Cleanup(func() { harness.Check(t, os.RemoveAll(dir)) })
	v := harness.New(t, harness.Options{FS: &harness.FS{Dir: filepath.Dir(dir)}, Name: filepath.Base(dir)})
	v.RuntimeDir = "/run/lfs"
	return v
}

// volumeUnit returns the name of a directory's unit, which clean-up disables and stops.
func volumeUnit(t *testing.T, dir string) string {
	t.Helper()
	unit := run(t, "systemd-escape", "--path", "--template", "llfeed@.service", dir).OK().Text()
	t.Cleanup(func() {
		systemctl(t, "stop", unit)
		os.Remove(wantedAtBoot(unit))
	})
	return unit
}

// wantedAtBoot is the link that systemctl enable makes. Removing it is much faster
// than systemctl disable, which has systemd load all units again.
func wantedAtBoot(unit string) string {
	return "/etc/systemd/system/multi-user.target.wants/" + unit
}

// writeFstab gives the machine these lines besides that of its root, until clean-up.
func writeFstab(t *testing.T, lines string) {
	t.Helper()
	const root = "/dev/vda / ext4 defaults 0 0\n"
	harness.Check(t, os.WriteFile("/etc/fstab", []byte(root+lines), 0o644))
	t.Cleanup(func() {
		harness.Check(t, os.WriteFile("/etc/fstab", []byte(root), 0o644))
		systemctl(t, "daemon-reload")
	})
}

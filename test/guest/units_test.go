//go:build guest

package guest

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/llfeed/llfeed/test/harness"
)

// machineVolume makes a directory on the machine's own disk, for a server that systemd
// or mount(8) is to start. Clean-up removes it, and fails the test if it is still mounted.
func machineVolume(t *testing.T, dir string) *harness.Volume {
	t.Helper()
	t.Cleanup(func() { harness.Check(t, os.RemoveAll(dir)) })
	v := harness.New(t, harness.Options{FS: &harness.FS{Dir: filepath.Dir(dir)}, Name: filepath.Base(dir)})
	v.RuntimeDir = "/run/lfs"
	v.Beside = v // Commands then name the volume, as others may be running.
	return v
}

// volumeUnit returns the name of a directory's unit, which clean-up disables and stops.
func volumeUnit(t *testing.T, dir string) string {
	t.Helper()
	unit := run(t, "systemd-escape", "--path", "--template", "llfeed@.service", dir).OK().Text()
	disableAtEnd(t, unit)
	return unit
}

// disableAtEnd has clean-up stop units, and remove the links that systemctl enable made.
// That is much faster than systemctl disable, which has systemd load all units again.
func disableAtEnd(t *testing.T, units ...string) {
	t.Helper()
	t.Cleanup(func() {
		systemctl(t, append([]string{"stop"}, units...)...)
		for _, unit := range units {
			os.Remove("/etc/systemd/system/multi-user.target.wants/" + unit)
		}
	})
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

// unitProperty returns what systemctl show gives for one property.
func unitProperty(t *testing.T, unit, property string) string {
	t.Helper()
	return systemctl(t, "show", "--value", "--property", property, unit)
}

// journal returns the messages that journalctl chooses with these arguments.
func journal(t *testing.T, args ...string) string {
	t.Helper()
	run(t, "journalctl", "--sync").OK()
	return run(t, "journalctl", append([]string{"--output", "cat"}, args...)...).OK().Stdout
}

// wantInOrder fails the test unless text has each of the parts, one after another.
func wantInOrder(t *testing.T, text string, parts ...string) {
	t.Helper()
	rest := text
	for _, part := range parts {
		var found bool
		if _, rest, found = strings.Cut(rest, part); !found {
			t.Errorf("of %q, %q is missing or out of order in:\n%s", parts, part, text[max(0, len(text)-8000):])
			return
		}
	}
}

// slowly is harness.WaitFor for a condition that starts a program, and so would take
// the processor from what it waits for.
func slowly(t *testing.T, what string, condition func() bool) {
	t.Helper()
	harness.WaitFor(t, what, func() bool {
		if condition() {
			return true
		}
		time.Sleep(time.Second)
		return false
	})
}

// newDisk makes /srv/disk.img, an ext4 image for fstab to mount on dir, unless it is left
// from before a reboot. Clean-up unmounts and removes it.
func newDisk(t *testing.T, dir string) string {
	t.Helper()
	const image = "/srv/disk.img"
	if _, err := os.Stat(image); err != nil {
		run(t, "mkfs.ext4", "-q", image, "200M").OK()
		harness.Check(t, os.Mkdir(dir, 0o755))
	}
	t.Cleanup(func() {
		run(t, "umount", dir).OK()
		harness.Check(t, os.Remove(dir))
		harness.Check(t, os.Remove(image))
	})
	return dir
}

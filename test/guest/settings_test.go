//go:build guest

package guest

import (
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/test/harness"
)

func TestAUnitReadsItsSettingsWhateverThePath(t *testing.T) {
	const settings = "\ufeffMODE=watch\r\nOPTIONS=--max-log 7M\r\n"
	for dir, file := range map[string]string{
		"/srv/my-data":          `srv-my\x2ddata.conf`,
		"/srv/old-name":         "srv-oldx2dname.conf",
		"/srv/.a-b $HOME 5% é*": "srv-.a-b $HOME 5% é*.conf",
	} {
		v := machineVolume(t, dir)
		writeFile(t, "/etc/llfeed/"+file, settings)
		systemctl(t, "start", volumeUnit(t, dir))
		harness.Equal(t, "the mode of "+dir, v.Status().Mode, "watch")
		harness.Equal(t, "the log's limit", v.Status().MaxLogBytes, 7<<20)
	}
}

// The path is too long for a unit's name, and is on a disk that nothing else mounts.
func TestAUnitWaitsForTheMountBelowTheDirectoryInItsSettings(t *testing.T) {
	disk := newDisk(t, "/srv/a disk")
	dir := disk + "/" + strings.Repeat("é", 100) + "/files"
	writeFstab(t, `/srv/disk.img /srv/a\040disk ext4 loop,noauto 0 0`+"\n")
	run(t, "mount", disk).OK()
	v := machineVolume(t, dir)
	run(t, "umount", disk).OK()

	writeFile(t, "/etc/llfeed/archive.conf", "DIR="+dir+"\n")
	disableAtEnd(t, "llfeed@archive.service")
	systemctl(t, "enable", "--now", "llfeed@archive")
	harness.Equal(t, "the directory", v.Status().Dir, dir)
}

func TestAUnitFailsOnSettingsThatItWouldNotRead(t *testing.T) {
	v := machineVolume(t, "/srv/my-files")
	unit := volumeUnit(t, v.Dir)
	for _, c := range []struct{ file, text, complaint string }{
		{"my-files.conf", "MODE=watch\n", "my-files.conf: no unit reads it"},
		{"srv-my-files.conf", "MOED=watch\n", "unknown key MOED; did you mean MODE?"},
		{"srv-my-files.conf", "MODE=status\n", "must be mount or watch"},
	} {
		writeFile(t, "/etc/llfeed/"+c.file, c.text)
		harness.Equal(t, "systemctl start fails", run(t, "systemctl", "start", unit).Code, 1)
		harness.Equal(t, "the unit's state", unitProperty(t, unit, "ActiveState"), "failed")
		wantInOrder(t, journal(t, "--boot", "--identifier", "lfs"), c.complaint)
		harness.WantLines(t, "mounts", v.Mounts(), nil)
	}
	systemctl(t, "reset-failed", unit)
}

func TestASinkFailsOnSettingsThatSystemdMisreads(t *testing.T) {
	writeFile(t, "/etc/llfeed/sink/marked.conf", "\ufeffLFS_VOLUME=data\nCOMMAND=feed run GLOBAL -- true\n")
	disableAtEnd(t, "llfeed-sink@marked.service")
	harness.Equal(t, "systemctl start fails", run(t, "systemctl", "start", "llfeed-sink@marked").Code, 1)
	wantInOrder(t, journal(t, "--boot", "--identifier", "lfs"), "marked.conf: line 1: systemd has passed over LFS_VOLUME")
}

func TestAUnitKeepsTryingWhileItsDirectoryIsInUse(t *testing.T) {
	v := machineVolume(t, "/srv/busy")
	unit := volumeUnit(t, v.Dir)
	sitter := exec.Command("sleep", "infinity")
	sitter.Dir = v.Dir
	sitting := harness.Spawn(t, sitter)

	harness.Equal(t, "systemctl start fails", run(t, "systemctl", "start", unit).Code, 1)
	wantInOrder(t, journal(t, "--boot", "--identifier", "lfs"), "waiting for sleep (pid", "/srv/busy is in use: access through what sleep (pid")
	// Emulation is too slow to reach a limit on starts, so the test asks for it.
	harness.Equal(t, "the limit on starts", unitProperty(t, unit, "StartLimitIntervalUSec"), "0")

	sitting.Signal(syscall.SIGKILL)
	slowly(t, "the unit to start", func() bool { return unitProperty(t, unit, "ActiveState") == "active" })
	harness.Equal(t, "the mode", v.Status().Mode, "mount")
}

func TestAReloadRefusesToPassOverChangedSettings(t *testing.T) {
	v := machineVolume(t, "/srv/changed")
	unit := volumeUnit(t, v.Dir)
	systemctl(t, "start", unit)
	pid := v.Status().PID
	writeFile(t, "/etc/llfeed/srv-changed.conf", "OPTIONS=--sync\n")
	harness.Equal(t, "systemctl reload fails", run(t, "systemctl", "reload", unit).Code, 1)
	wantInOrder(t, journal(t, "--boot", "--identifier", "lfs"), "a reload keeps the old ones")
	harness.Equal(t, "the server", v.Status().PID, pid)
}

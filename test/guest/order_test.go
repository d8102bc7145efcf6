//go:build guest

package guest

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// lastWords is a service that takes a while to stop, and then makes a directory called
// last in each volume.
func lastWords(volumes ...*harness.Volume) string {
	text := "[Install]\nWantedBy=multi-user.target\n[Service]\nRemainAfterExit=yes\nExecStart=true\nExecStop=sleep 5\n"
	for _, v := range volumes {
		text += "ExecStop=mkdir -p " + v.Path("last") + "\n"
	}
	return text
}

// wantLastWords checks that the volume recorded them itself, and did not find them in a rescan.
func wantLastWords(t *testing.T, v *harness.Volume) {
	t.Helper()
	got := v.Briefs(v.Drain(format.Global))
	harness.WantLines(t, v.Dir, got[:min(len(got), 2)], []string{"create last", "gap"})
}

// The service called docker stands in for a container engine.
func TestVolumesStartBeforeFileServersAndStopAfterThem(t *testing.T) {
	byUnit, listed := machineVolume(t, "/srv/shared"), machineVolume(t, "/srv/optional")
	unit := volumeUnit(t, byUnit.Dir)
	writeFstab(t, "none /srv/optional llfeed nofail 0 0\n")
	t.Cleanup(func() { run(t, "lfs", "umount", listed.Dir).OK() })
	writeFile(t, "/etc/systemd/system/docker.service", lastWords(byUnit, listed))
	// At boot this one holds the volume up, for longer than the servers need to start.
	writeFile(t, "/etc/systemd/system/sitter.service",
		fmt.Sprintf("[Unit]\nBefore=%s\n[Service]\nType=exec\nWorkingDirectory=%s\nExecStart=sleep 10\n[Install]\nWantedBy=multi-user.target\n", unit, byUnit.Dir))
	servers := []string{"nfs-server.service", "smbd.service", "docker.service"}
	disableAtEnd(t, append(servers, "sitter.service")...)

	acrossReboots(t, func() {
		for _, name := range append(servers, unit, "sitter.service") {
			systemctl(t, "add-wants", "--no-reload", "multi-user.target", name)
		}
		systemctl(t, "daemon-reload")
		systemctl(t, "start", unit, "srv-optional.mount")
		byUnit.NewFeed(format.Global, "--mask", "create")
		listed.NewFeed(format.Global, "--mask", "create")
		systemctl(t, append([]string{"start"}, servers...)...)
	}, func() {
		shutdown, boot := journal(t, "--boot", "-1", "_PID=1"), journal(t, "--boot", "_PID=1")
		for _, server := range servers {
			wantInOrder(t, shutdown, "Stopped "+server, "Stopping "+unit)
			harness.Equal(t, server, unitProperty(t, server, "ActiveState"), "active")
			// systemd says nothing before it has started a service of the simple type.
			start := "Starting " + server
			if server == "docker.service" {
				start = "Started " + server
			}
			wantInOrder(t, boot, "Started "+unit, start)
			wantInOrder(t, boot, "Mounted srv-optional.mount", start)
		}
		wantLastWords(t, byUnit)
		wantLastWords(t, listed)
	})
}

func TestServersStartedByHandOutliveTheirCallerAndTheirUsers(t *testing.T) {
	disk := newDisk(t, "/srv/disk")
	writeFstab(t, "/srv/disk.img /srv/disk ext4 loop 0 0\nnone /srv/disk/listed llfeed nofail,noauto 0 0\n")
	if len(harness.MountsBelow(t, disk)) == 0 {
		systemctl(t, "daemon-reload")
		run(t, "mount", disk).OK()
	}
	listed, mounted, watched := machineVolume(t, disk+"/listed"), machineVolume(t, disk+"/mounted"), machineVolume(t, disk+"/watched")
	volumes := []*harness.Volume{listed, mounted, watched}
	writeFile(t, "/etc/systemd/system/last-words.service", lastWords(volumes...))

	// Each caller is a unit, whose cgroup systemd empties as soon as the command has returned.
	start := func() {
		run(t, "systemd-run", "--wait", "mount", listed.Dir).OK()
		run(t, "systemd-run", "--wait", "lfs", "mount", mounted.Dir).OK()
		run(t, "systemd-run", "--wait", "--property", "PAMName=su", "--uid", "root", "lfs", "watch", watched.Dir).OK()
	}
	acrossReboots(t, func() {
		start()
		for _, v := range volumes {
			v.NewFeed(format.Global, "--mask", "create")
			wantInOrder(t, cgroupOf(t, v), "/system.slice/llfeed-server-")
		}
		systemctl(t, "start", "last-words")
	}, func() {
		shutdown := journal(t, "--boot", "-1", "_PID=1")
		for _, v := range volumes {
			wantInOrder(t, shutdown, "Stopped last-words.service", "llfeed volume "+v.Dir, "Unmounting srv-disk.mount", "Unmounted srv-disk.mount")
		}
		harness.Equal(t, "an ordering cycle", strings.Contains(shutdown, "ordering cycle"), false)
		start()
		for _, v := range volumes {
			v.Adopt()
			wantLastWords(t, v)
		}
	})
}

func cgroupOf(t *testing.T, v *harness.Volume) string {
	t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/cgroup", v.Status().PID))
	harness.Check(t, err)
	return string(text)
}

func TestAServerStaysInTheServiceWhoseDaemonItIs(t *testing.T) {
	for _, kind := range []string{"forking", "notify", "oneshot"} {
		v := machineVolume(t, "/srv/"+kind)
		run(t, "systemd-run", "--unit", kind, "--service-type", kind, "--property", "NotifyAccess=all", "--remain-after-exit", "lfs", "mount", v.Dir).OK()
		wantInOrder(t, cgroupOf(t, v), "/"+kind+".service")
		systemctl(t, "stop", kind)
		harness.WantLines(t, "mounts after the stop", v.Mounts(), nil)
		messages := journal(t, "--unit", kind)
		harness.Equal(t, kind+" was given a main process that is no child of systemd", strings.Contains(messages, "not our child"), false)
		harness.Equal(t, kind+" was killed", strings.Contains(messages, "SIGKILL"), false)
	}
}

func TestAnFstabVolumeCanBeRestartedThroughItsUnit(t *testing.T) {
	v := machineVolume(t, "/srv/again")
	writeFstab(t, "none /srv/again llfeed defaults 0 0\n")
	disableAtEnd(t, "srv-again.mount")
	systemctl(t, "daemon-reload")
	systemctl(t, "start", "srv-again.mount")
	v.NewFeed(format.Global, "--mask", "create")
	systemctl(t, "restart", "srv-again.mount")
	run(t, "mkdir", v.Path("after")).OK()
	wantInOrder(t, run(t, "feedcat", "--volume", v.Dir, "--drain", format.Global).OK().Stdout, v.Path("after"))
	t.Cleanup(func() { run(t, "lfs", "umount", v.Dir).OK() })
}

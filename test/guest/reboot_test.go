//go:build guest

package guest

import (
	"slices"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestVolumesAndUnreadEntriesSurviveAReboot(t *testing.T) {
	mounted := machineVolume(t, "/srv/mounted")
	watched := machineVolume(t, "/srv/watched")
	listed := machineVolume(t, "/srv/listed")
	volumes := []*harness.Volume{mounted, watched, listed}
	units := []string{volumeUnit(t, mounted.Dir), volumeUnit(t, watched.Dir)}
	writeFile(t, "/etc/llfeed/srv-watched.conf", "MODE=watch\n")
	writeFstab(t, "none /srv/listed llfeed sync 0 0\n")
	t.Cleanup(func() { run(t, "lfs", "umount", listed.Dir).OK() })

	acrossReboots(t, func() {
		systemctl(t, append([]string{"enable", "--now"}, units...)...)
		run(t, "mount", listed.Dir).OK()
		for _, v := range volumes {
			v.NewFeed(format.Global, "--name", "kept", "--mask", "create")
			v.Touch("read")
			v.Expect("kept", "create read")
			v.Touch("unread")
		}
	}, func() {
		harness.Equal(t, "the watch's mode", watched.Status().Mode, "watch")
		harness.Equal(t, "the option from fstab", listed.Status().Sync, true)
		for _, v := range volumes {
			v.Touch("later")
			got := v.Briefs(v.Drain("kept"))
			harness.WantLines(t, v.Dir, got[:min(len(got), 2)], []string{"create unread", "gap"})
			harness.Equal(t, "a creation after the reboot is there", slices.Contains(got, "create later"), true)
		}
	})
}

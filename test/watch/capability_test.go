package watch

import (
	"fmt"
	"os/exec"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// Any user can make a user namespace, and has every capability inside it. An entry must not
// make that user look privileged.
func TestBothModesReportOnlyCapabilitiesThatCount(t *testing.T) {
	carol := harness.Carol
	cases := []struct {
		name   string
		become func(cmd *exec.Cmd)
		want   uint32
	}{
		{name: "plain", become: func(cmd *exec.Cmd) { carol.Command(cmd) }},
		{name: "granted", want: 1 << unix.CAP_CHOWN, become: func(cmd *exec.Cmd) {
			carol.Command(cmd).SysProcAttr.AmbientCaps = []uintptr{unix.CAP_CHOWN}
		}},
		{name: "root-of-a-namespace", become: func(cmd *exec.Cmd) {
			cmd.SysProcAttr = &syscall.SysProcAttr{
				Cloneflags:  unix.CLONE_NEWUSER,
				UidMappings: []syscall.SysProcIDMap{{HostID: int(carol.UID), Size: 1}},
				GidMappings: []syscall.SysProcIDMap{{HostID: int(carol.GID), Size: 1}},
				Credential:  &syscall.Credential{NoSetGroups: true},
			}
		}},
	}
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode})
		v.Chmod(".", 0o777)
		feed := v.NewFeed(format.Global, "--mask", "create")
		for _, c := range cases {
			// The shell outlives its creation, so that a watch can look at it. It is also old
			// enough to be recognised on a kernel that gives no pidfd.
			cmd := v.Script(fmt.Sprintf("sleep 0.2; : >%s; echo done; kill -STOP $$", c.name))
			c.become(cmd)
			shell := harness.Spawn(t, cmd)
			shell.WaitForOutput("done")
			want := format.Caller{UID: carol.UID, GID: carol.GID, Cap: c.want, PID: uint32(shell.PID()), Comm: "bash"}
			harness.Equal(t, c.name, v.Expect(feed, "create "+c.name)[0].Caller, want)
		}
	})
}

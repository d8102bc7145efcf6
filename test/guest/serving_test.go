//go:build guest

package guest

import (
	"os"
	"slices"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// The tests in this file follow docs/serving.md.

// shareOverSMB starts Samba, with the volume as the share "data" for guests.
func shareOverSMB(t *testing.T, v *harness.Volume) {
	t.Helper()
	v.Chmod(".", 0o777)
	shipped, err := os.ReadFile("/etc/samba/smb.conf")
	harness.Check(t, err)
	t.Cleanup(func() { harness.Check(t, os.WriteFile("/etc/samba/smb.conf", shipped, 0o644)) })
	writeFile(t, "/etc/samba/smb.conf", "[global]\ninterfaces = 127.0.0.1\nbind interfaces only = yes\nmap to guest = bad user\n"+
		"[data]\npath = "+v.Dir+"\nread only = no\nguest ok = yes\nveto files = /.lustre/\n")
	t.Cleanup(func() { systemctl(t, "stop", "smbd") })
	systemctl(t, "start", "smbd")
}

func TestASambaUserIsNamed(t *testing.T) {
	const nobody = 65534
	v := harness.Start(t, harness.Options{FS: harness.NewFS(t, harness.Ext4, 64<<20)})
	feed := v.NewFeed(format.Global, "--mask", "create")
	shareOverSMB(t, v)
	run(t, "smbclient", "-N", "//127.0.0.1/data", "-c", "put /etc/passwd sent").OK()
	harness.Equal(t, "the user", v.Expect(feed, "create sent")[0].Caller.UID, nobody)
	harness.WantLines(t, "problems", v.Status().Problems, nil)
}

func TestAWatchOfEtcSeesANewUser(t *testing.T) {
	t.Cleanup(func() { run(t, "rm", "-rf", "/etc/.lustre", "/var/lib/llfeed/etc") })
	run(t, "lfs", "watch", "/etc", "--state", "/var/lib/llfeed/etc").OK()
	t.Cleanup(func() { run(t, "lfs", "umount", "/etc").OK() })
	run(t, "lfs", "feed", "new", "GLOBAL", "--volume", "etc", "--name", "changes", "--mask", "replicate", "--abort-size", "0").OK()
	run(t, "useradd", "newcomer").OK()
	t.Cleanup(func() { run(t, "userdel", "newcomer").OK() })
	run(t, "lfs", "status", "--check", "/etc").OK()
	const paths = "feedcat changes --volume etc --drain --json | jq -r .path"
	if changed := run(t, "sh", "-c", paths).OK().Lines(); !slices.Contains(changed, "/etc/passwd") {
		t.Errorf("want /etc/passwd among %q", changed)
	}
}

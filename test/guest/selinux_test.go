//go:build guest

package guest

import (
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

const labelXattr = "security.selinux"

func labelOf(t *testing.T, path string) string {
	t.Helper()
	label := make([]byte, 256)
	size, err := unix.Getxattr(path, labelXattr, label)
	harness.Check(t, err)
	return strings.TrimRight(string(label[:size]), "\x00")
}

func enforceSELinux(t *testing.T) {
	t.Helper()
	policy, err := os.ReadFile(selinuxPolicy)
	harness.Check(t, err)
	if len(harness.MountsBelow(t, "/sys/fs/selinux")) == 0 {
		harness.Check(t, unix.Mount("selinuxfs", "/sys/fs/selinux", "selinuxfs", 0, ""))
	}
	harness.Check(t, os.WriteFile("/sys/fs/selinux/load", policy, 0))
	harness.Check(t, os.WriteFile("/sys/fs/selinux/enforce", []byte("1"), 0))
}

// A policy cannot be unloaded, so the last reboot is for the tests that follow.
func TestUnderSELinux(t *testing.T) {
	acrossReboots(t, func() { nextBootWith(t, "security=selinux") }, func() {
		t.Run("replica", testAReplicaDoesNotStickOnALabel)
		t.Run("context", testAMountHasOneLabel)
	}, func() {
		_, err := os.Stat("/sys/fs/selinux")
		harness.WantErrno(t, "SELinux afterwards", err, unix.ENOENT)
	})
}

func testAReplicaDoesNotStickOnALabel(t *testing.T) {
	master := harness.New(t, harness.Options{FS: harness.NewFS(t, harness.Ext4, 64<<20), Flags: []string{"--listen", "127.0.0.1:0"}})
	// Files from before the policy are like those of a master without SELinux.
	master.Touch("bare", "labelled")
	harness.Check(t, unix.Setxattr(master.Path("labelled"), labelXattr, []byte("u:object_r:share_t:s0\x00"), 0))
	enforceSELinux(t)
	master.Start()
	token := master.Outside + "/token"
	harness.Check(t, os.WriteFile(token, []byte(master.Lfs("replica", "add", "copy", "--fileset", format.Global).OK().Stdout), 0o600))
	replica := harness.Start(t, harness.Options{FS: harness.NewFS(t, harness.Ext4, 64<<20), Flags: []string{"--join", token}})
	master.Lfs("replica", "wait", "copy").OK()
	master.Write("bare", "changed")
	master.Chmod("bare", 0o600)
	master.Lfs("replica", "wait", "copy").OK()
	harness.Equal(t, "the changed file", replica.Read("bare"), "changed")
	master.Lfs("replica", "verify", "copy").OK()
	replica.Stop()
	harness.Equal(t, "the label that could be copied", labelOf(t, replica.Path("labelled")), "u:object_r:share_t:s0")
}

func testAMountHasOneLabel(t *testing.T) {
	const shared = "u:object_r:share_t:s0:c0,c2"
	v := machineVolume(t, "/srv/labelled")
	v.Touch("f")
	v.Start()
	harness.Equal(t, "the label by default", labelOf(t, v.Path("f")), "u:object_r:fusefs_t:s0")
	harness.WantErrno(t, "a change of label", unix.Setxattr(v.Path("f"), labelXattr, []byte(shared), 0), unix.EOPNOTSUPP)
	v.Stop()

	startOrRefuse(v, "--context", "u:object_r:unknown_t:s0").Fails(unix.EINVAL, "SELinux refuses", "unknown_t")
	run(t, "mount.llfeed", "none", v.Dir, "-o", `context="`+shared+`"`).OK()
	v.Adopt()
	v.Lfs("restart").OK()
	v.Touch("new")
	harness.Equal(t, "the label from the option", labelOf(t, v.Path("new")), shared)
	v.Stop()
	harness.Equal(t, "the label on the disk", labelOf(t, v.Path("new")), "u:object_r:any_t:s0")
}

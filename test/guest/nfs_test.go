//go:build guest

package guest

import (
	"hash/crc32"
	"strconv"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// startNFS starts the kernel's NFS server, which clean-up stops. A new server makes
// its clients wait for a grace period, so that is cut to the least.
func startNFS(t *testing.T) {
	t.Helper()
	if run(t, "systemctl", "is-active", "nfs-server").Code == 0 {
		return
	}
	writeFile(t, "/etc/nfs.conf.d/test.conf", "[nfsd]\nhost=127.0.0.1\ngrace-time=10\nlease-time=10\n")
	t.Cleanup(func() { systemctl(t, "stop", "nfs-server") })
	systemctl(t, "start", "nfs-server")
}

// exportNFS exports a directory to this machine, read-write and trusting root, with any
// more options of exports(5). Call it after starting a volume, so that clean-up withdraws
// the export first. Each export has an fsid of its own, as FUSE and tmpfs need one.
func exportNFS(t *testing.T, dir string, options ...string) {
	t.Helper()
	startNFS(t)
	all := append([]string{"rw", "no_root_squash", "no_subtree_check", "fsid=" + fsidOf(dir)}, options...)
	run(t, "exportfs", "-o", strings.Join(all, ","), "127.0.0.1:"+dir).OK()
	t.Cleanup(func() {
		run(t, "exportfs", "-u", "127.0.0.1:"+dir) // The test may have done so.
		run(t, "exportfs", "-f").OK()
	})
}

// fsidOf gives a directory the same fsid each time, so that handles outlast an export.
func fsidOf(dir string) string {
	return strconv.Itoa(int(crc32.ChecksumIEEE([]byte(dir))>>1) | 1)
}

// mountNFS mounts an exported directory over loopback, with options of nfs(5) such as
// vers=3. Clean-up unmounts it.
func mountNFS(t *testing.T, dir string, options ...string) harness.Tree {
	t.Helper()
	client := harness.NewTree(t, harness.Scratch(t))
	all := append([]string{"retry=0"}, options...)
	run(t, "mount", "-t", "nfs", "-o", strings.Join(all, ","), "127.0.0.1:"+dir, client.Dir).OK()
	t.Cleanup(func() {
		if len(harness.MountsBelow(t, client.Dir)) > 0 {
			run(t, "umount", "--force", "--lazy", client.Dir).OK()
		}
	})
	return client
}

func TestChangesOfAnNFSClientAreRecorded(t *testing.T) {
	startNFS(t)
	harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
		v := harness.Start(t, harness.Options{Mode: mode, FS: harness.NewFS(t, harness.Ext4, 0)})
		feed := v.NewFeed(format.Global, "--mask", "create")
		exportNFS(t, v.Dir)
		for _, version := range []string{"3", "4.2"} {
			client := mountNFS(t, v.Dir, "vers="+version)
			client.Write(version, "text")
			harness.Equal(t, "the file on the server", v.Read(version), "text")
			v.Expect(feed, "create "+version)
		}
	})
}

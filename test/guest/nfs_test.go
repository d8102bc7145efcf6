//go:build guest

package guest

import (
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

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

// dropCaches makes the server's and the client's kernel, which are one, forget what they can.
func dropCaches(t *testing.T) {
	t.Helper()
	run(t, "exportfs", "-f").OK() // The NFS server holds files open.
	harness.Check(t, os.WriteFile("/proc/sys/vm/drop_caches", []byte("3"), 0))
}

func TestAClientsHandlesLastOrAreStale(t *testing.T) {
	v := harness.Start(t, harness.Options{FS: harness.NewFS(t, harness.Ext4, 64<<20)})
	feed := v.NewFeed(format.Global, "--mask", "create")
	v.Mkdir("a/b")
	exportNFS(t, v.Dir)
	client := mountNFS(t, v.Dir, "vers=3", "noac")
	dir := client.Open("a/b", os.O_RDONLY)
	for i, forget := range []func(){func() {}, v.Crash} {
		name := strconv.Itoa(i)
		v.Write("a/b/kept"+name, "kept")
		v.Write("a/b/deleted"+name, "deleted")
		kept := client.Open("a/b/kept"+name, os.O_RDONLY|unix.O_DIRECT)
		deleted := client.Open("a/b/deleted"+name, os.O_RDONLY|unix.O_DIRECT)
		v.Remove("a/b/deleted" + name)
		forget()
		dropCaches(t)
		v.Touch(harness.Numbered("other"+name, 10)...)
		v.Drain(feed)

		text, err := io.ReadAll(kept)
		harness.Check(t, err)
		harness.Equal(t, "the file that is left", string(text), "kept")
		_, err = io.ReadAll(deleted)
		harness.WantErrno(t, "the deleted file", err, unix.ESTALE)
		harness.Check(t, unix.Mkdirat(int(dir.Fd()), "made"+name, 0o755))
		v.Expect(feed, "create a/b/made"+name)
	}
}

// The export is refused, or a problem in status. A client that gets through all the same
// must not have more than the plain directory gives.
func TestAnNFSUsersGroupsCount(t *testing.T) {
	const group = 4000
	member := harness.User{UID: 1000, GID: 1000, Groups: []uint32{group}}
	startNFS(t)
	run(t, "groupadd", "--gid", strconv.Itoa(group), "shutout").OK()
	t.Cleanup(func() { run(t, "groupdel", "shutout").OK() })
	run(t, "useradd", "--uid", "1000", "--groups", "shutout", "member").OK()
	t.Cleanup(func() { run(t, "userdel", "member").OK() })
	for _, audited := range []bool{false, true} {
		t.Run(fmt.Sprint("audited ", audited), func(t *testing.T) {
			v := harness.Start(t, harness.Options{FS: harness.NewFS(t, harness.Ext4, 64<<20), Flags: []string{fmt.Sprint("--audit-refusals=", audited)}})
			v.Mkdir("team")
			v.Write("secret", "text")
			for name, mode := range map[string]uint32{"team": 0o770, "secret": 0o604} {
				harness.Check(t, os.Chown(v.Path(name), 0, group))
				harness.Check(t, unix.Chmod(v.Path(name), mode))
			}
			exportNFS(t, v.Dir)
			client := mountNFS(t, v.Dir, "vers=3")
			harness.Equal(t, "what the group may not read", client.Shell(member, "cat secret").Stdout, "")
			harness.Equal(t, "the group's directory can be written", client.Shell(member, "mkdir team/new").Code == 0, !audited)
			harness.Equal(t, "status has a problem", len(v.Status().Problems) > 0, audited)
		})
	}
}

//go:build guest

package guest

import (
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// startOrRefuse starts a server that may refuse. If it runs, clean-up stops it.
func startOrRefuse(v *harness.Volume, flags ...string) harness.Result {
	r := v.Lfs(append(v.StartArgs(), flags...)...)
	if r.Code == 0 {
		v.Adopt()
	}
	return r
}

func wantProblemWith(t *testing.T, v *harness.Volume, text string) {
	t.Helper()
	if problems := v.Status().Problems; len(problems) != 1 || !strings.Contains(problems[0], text) {
		t.Errorf("want one problem with %q, got %q", text, problems)
	}
}

func TestAnExportInUseIsAWayAround(t *testing.T) {
	v := harness.New(t, harness.Options{FS: harness.NewFS(t, harness.Ext4, 64<<20)})
	exportNFS(t, v.Dir)
	client := mountNFS(t, v.Dir, "vers=3")
	client.Write("before", "text")
	startOrRefuse(v).Fails(unix.EBUSY, "NFS export of "+v.Dir, "exportfs -u", "fsid=")

	startOrRefuse(v, "--force").OK()
	feed := v.NewFeed(format.Global, "--mask", "create,write")
	client.Write("around", "text")
	harness.Equal(t, "what the client wrote", v.Read("around"), "text")
	v.Crash()
	wantProblemWith(t, v, "NFS export of "+v.Dir)

	run(t, "umount", client.Dir).OK()
	run(t, "exportfs", "-f").OK()
	client = mountNFS(t, v.Dir, "vers=3")
	harness.WantLines(t, "problems after the flush", v.Status().Problems, nil)
	if briefs := v.Briefs(v.Drain(feed)); !slices.Contains(briefs, "write around rescan") {
		t.Errorf("the rescan lacks what went around: %q", briefs)
	}
	client.Mkdir("through")
	v.Expect(feed, "create through")
}

func TestAnExportAboveIsAWayAround(t *testing.T) {
	v := harness.New(t, harness.Options{FS: harness.NewFS(t, harness.Ext4, 64<<20)})
	exportNFS(t, v.FS.Dir)
	startOrRefuse(v).Fails(unix.EBUSY, "NFS export of "+v.FS.Dir)
	run(t, "exportfs", "-u", "127.0.0.1:"+v.FS.Dir).OK()

	// An export that no client has used leads to the mount, as do NFSv4's steps towards it.
	exportNFS(t, v.Dir)
	v.Start()
	feed := v.NewFeed(format.Global, "--mask", "create")
	mountNFS(t, v.Dir, "vers=4.2").Mkdir("through")
	v.Expect(feed, "create through")
	harness.WantLines(t, "problems", v.Status().Problems, nil)

	exportNFS(t, v.FS.Dir)
	harness.WaitFor(t, "the server to notice", func() bool { return strings.Contains(v.ServerLog(), "NFS export of "+v.FS.Dir) })
	wantProblemWith(t, v, "NFS export of "+v.FS.Dir)
}

func TestAnAuditedMountMayNotBeExported(t *testing.T) {
	v := harness.New(t, harness.Options{Flags: []string{"--audit-refusals"}})
	exportNFS(t, v.Dir)
	startOrRefuse(v).Fails(unix.EBUSY, "--audit-refusals", "exportfs -u")
	run(t, "exportfs", "-u", "127.0.0.1:"+v.Dir).OK()
	v.Start()
	harness.WantLines(t, "problems", v.Status().Problems, nil)
	exportNFS(t, v.Dir)
	wantProblemWith(t, v, "exported over NFS")
}

// startService runs a service that does nothing, with some settings. Clean-up stops it.
func startService(t *testing.T, name string, settings ...string) (root string) {
	t.Helper()
	args := []string{"--unit", name, "--service-type", "exec", "--collect"}
	for _, setting := range settings {
		args = append(args, "--property", setting)
	}
	run(t, "systemd-run", append(args, "sleep", "600")...).OK()
	t.Cleanup(func() { run(t, "systemctl", "stop", name) }) // The test may have done so.
	return "/proc/" + systemctl(t, "show", "--value", "--property", "MainPID", name) + "/root"
}

func TestSandboxedServicesAreNoObstacle(t *testing.T) {
	srv := harness.NewTree(t, "/srv/sandboxed")
	t.Cleanup(func() { run(t, "rm", "-rf", srv.Dir) })
	v := harness.New(t, harness.Options{FS: &harness.FS{Dir: srv.Dir}})
	v.Mkdir("part")
	strict := startService(t, "strict", "PrivateTmp=yes", "ProtectSystem=strict", "ReadWritePaths="+v.Dir)
	bound := startService(t, "bound", "BindPaths="+v.Dir+":/mnt")
	startService(t, "part", "BindPaths="+v.Path("part")+":/mnt")
	startOrRefuse(v).Fails(unix.EBUSY, "the mount at /mnt in the mount namespace of sleep")
	systemctl(t, "stop", "part")

	v.Start()
	feed := v.NewFeed(format.Global, "--mask", "create")
	harness.Check(t, harness.Append(strict+v.Path("strict"), "x"))
	harness.Check(t, harness.Append(bound+"/mnt/bound", "x"))
	v.Expect(feed, "create strict", "create bound")
	harness.WantLines(t, "problems", v.Status().Problems, nil)
}

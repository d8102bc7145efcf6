package posix

import (
	"os/exec"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// A server in a pid namespace of its own cannot learn the groups of those outside it.
func TestUnknownGroupsGrantNothingMore(t *testing.T) {
	v := harness.New(t, harness.Options{FS: harness.NewFS(t, harness.Ext4, 0)})
	v.Shell(root, `
		echo open >open; echo secret >mode; echo secret >acl; mkdir -m 777 shut other other/moved; echo secret >shut/f
		chgrp $1 mode shut other/moved; chmod 604 mode; chmod 707 shut other/moved; setfacl -m g:$1:- acl`, "61100").OK()
	server := v.Command("lfs", "mount", v.Dir, "--audit-refusals", "--foreground")
	server.SysProcAttr = &unix.SysProcAttr{Cloneflags: unix.CLONE_NEWPID}
	running := harness.Spawn(t, server)
	harness.WaitFor(t, "the volume", func() bool { return running.Exited() || v.Lfs("status").Code == 0 })
	defer func() {
		v.Lfs("umount", v.Dir, "--force").OK()
		running.Wait().OK()
	}()
	feed := v.NewFeed(format.Global, "--mask", "open,err")

	harness.Equal(t, "a file for all", v.Shell(alice, "cat open").OK().Text(), "open")
	v.Expect(feed, "open open", "close open")
	wantRefusal(t, harness.Run(t, alice.Command(exec.Command("cat", v.Path("mode")))), unix.EACCES)
	v.Expect(feed, "open mode EACCES")
	v.Shell(root, "mkdir -m 777 other/target").OK()
	for _, script := range []string{"cat acl", "cat shut/f", "ls shut", "touch shut/new", "mv other/moved other/target/"} {
		wantRefusal(t, v.Shell(alice, script), unix.EACCES)
	}
}

package harness

import (
	"os"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
)

func TestUsersActWithTheirGroups(t *testing.T) {
	d := NewTree(t, NewFS(t, Tmpfs, 0).Dir)
	d.Mkdir("staff")
	d.Own("staff", 0, Staff, 0o770)
	write := func() error { return Append(d.Path("staff/f"), "x") }
	WantErrno(t, "a non-member's write", Carol.Do(write), syscall.EACCES)
	WantErrno(t, "a member's write", Alice.Do(write), 0)
	if owner := d.Stat("staff/f").Uid; owner != Alice.UID || os.Geteuid() != 0 {
		t.Errorf("the file belongs to %d, and the test runs as %d", owner, os.Geteuid())
	}
	WantLines(t, "listing", d.Shell(Bob, "ls staff").OK().Lines(), []string{"f"})
}

func TestLoopFileSystemsKeepFilesAcrossMounts(t *testing.T) {
	for _, kind := range []string{Ext4, XFS, Btrfs} {
		t.Run(kind, func(t *testing.T) {
			fs := NewFS(t, kind, 0)
			d := NewTree(t, fs.Dir+"/d")
			d.Write("f", "text")
			before := d.Snapshot()
			fs.Unmount()
			WantLines(t, "mounts", MountsBelow(t, fs.Dir), nil)
			fs.Mount()
			WantLines(t, "tree", d.Snapshot(), before)
		})
	}
}

func TestModelRefusesImpossibleEntries(t *testing.T) {
	dir, file := format.FID{Seq: 1}, format.FID{Seq: 2}
	history := []format.Entry{
		{Type: format.TypeCreate, Path: "/v/a", FID: dir, Mode: syscall.S_IFDIR},
		{Type: format.TypeCreate, Path: "/v/a/f", FID: file, Parent: dir, Mode: syscall.S_IFREG},
		{Type: format.TypeRename, OldPath: "/v/a", Path: "/v/b", FID: dir},
	}
	for what, e := range map[string]format.Entry{
		"a name that exists": {Type: format.TypeCreate, Path: "/v/b"},
		"a stale path":       {Type: format.TypeUnlink, Path: "/v/a/f", FID: file, Parent: dir},
		"a wrong FID":        {Type: format.TypeUnlink, Path: "/v/b/f", FID: dir, Parent: dir},
		"a wrong parent":     {Type: format.TypeUnlink, Path: "/v/b/f", FID: file, Parent: file},
		"a full directory":   {Type: format.TypeUnlink, Path: "/v/b", FID: dir},
		"a gap":              {Type: format.TypeAdmin, Event: format.EventGap},
	} {
		m := NewModel("/v")
		for _, e := range history {
			Check(t, m.Apply(e))
		}
		WantLines(t, "model", m.Names(), []string{"b dir", "b/f file"})
		if m.Apply(e) == nil {
			t.Errorf("the model accepts %s", what)
		}
	}
}

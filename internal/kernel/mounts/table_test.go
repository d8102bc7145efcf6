package mounts

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	mt "github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
)

func TestTable(t *testing.T) {
	path := t.TempDir() + "/mountinfo"
	mt.Check(t, os.WriteFile(path, []byte(`20 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw
21 20 0:31 / /srv/a/hidden rw - tmpfs  rw
22 23 0:32 / /srv/a rw - fuse.llfeed top rw
23 20 0:33 / /srv/a rw shared:2 master:1 - fuse.llfeed beneath rw
24 22 0:34 /sub /srv/a/x\040-\040\134y\012 rw - tmpfs a\040b rw
25 20 0:35 / /srv/ab rw - tmpfs none rw
`), 0o600))
	table, err := readTable(path)
	mt.Check(t, err)

	for path, want := range map[string]int{"/": 20, "/srv": 20, "/srv/a": 22, "/srv/a/hidden": 22, "/srv/ab/c": 25} {
		m, _ := table.Containing(path)
		mt.Equal(t, "the mount of "+path, m.ID, want)
	}
	_, ok := table.Top("/srv")
	mt.Equal(t, "/srv is a mount point", ok, false)
	mt.Equal(t, "stacked", table.stacked("/srv/a"), 2)
	want := Mount{
		ID: 24, Parent: 22, Device: unix.Mkdev(0, 34), Root: "/sub", Point: "/srv/a/x - \\y\n",
		Type: "tmpfs", Source: "a b", Options: "rw",
	}
	mt.Equal(t, "below", fmt.Sprint(table.Below("/srv/a")), fmt.Sprint([]Mount{want}))

	mt.Check(t, os.WriteFile(path, []byte("20 1 8:1 /\n"), 0o600))
	_, err = readTable(path)
	mt.WantErrno(t, "a short line", err, unix.EBADMSG)
}

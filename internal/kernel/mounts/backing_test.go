package mounts

import (
	"testing"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/internal/kernel"
	mt "github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
)

// openCovered opens a backing directory, which must hold the name "covered".
func openCovered(t *testing.T, dir string) *Backing {
	t.Helper()
	b, err := OpenBacking(dir)
	mt.Check(t, err)
	t.Cleanup(b.Close)
	mt.Check(t, unix.Faccessat(b.Fd, "covered", unix.F_OK, 0))
	return b
}

func TestBackingSeesNoMounts(t *testing.T) {
	root := mt.Scratch(t)
	mt.Check(t, unix.Mount("", root, "", unix.MS_SHARED, ""))
	dir := mt.Mkdir(t, root, "dir")
	mt.Mkdir(t, dir, "covered")
	mt.Mkdir(t, dir, "before/under")
	mt.Mkdir(t, dir, "after/under")

	mt.Check(t, unix.Mount("before", dir+"/before", "tmpfs", 0, ""))
	b := openCovered(t, dir)
	mt.Check(t, unix.Mount("after", dir+"/after", "tmpfs", 0, ""))
	mt.Check(t, unix.Faccessat(b.Fd, "before/under", unix.F_OK, 0))
	mt.Check(t, unix.Faccessat(b.Fd, "after/under", unix.F_OK, 0))

	table, err := ReadTable()
	mt.Check(t, err)
	mt.Equal(t, "mounts below", len(table.Below(dir)), 2)
}

func TestBackingThatIsAMountPoint(t *testing.T) {
	dir := mt.Mkdir(t, mt.Scratch(t), "dir")
	mount := func() *Backing {
		mt.Check(t, unix.Mount("disk", dir, "tmpfs", unix.MS_NODEV|unix.MS_NOEXEC|unix.MS_STRICTATIME, ""))
		mt.Mkdir(t, dir, "covered")
		return openCovered(t, dir)
	}
	first := mount()
	mt.Equal(t, "flags", first.Flags, NoDev|NoExec|StrictAtime)

	server := attached(t, dir)
	for _, path := range []string{dir, dir + "/inside"} {
		_, err := OpenBacking(path)
		mt.WantErrno(t, "opening "+path, err, unix.EBUSY)
	}
	server.Kill()
	under := openCovered(t, dir)
	mt.Equal(t, "flags under a dead mount", under.Flags, first.Flags)
	mt.Equal(t, "instance under a dead mount", under.Instance, first.Instance)
	wantState(t, dir, Dead, 1)

	mt.Check(t, Unmount(dir, false))
	mt.Check(t, unix.Unmount(dir, 0))
	if !kernel.Has(kernel.UniqueMountIDs) {
		mt.Skip(t, "needs the unique mount ids of Linux 6.8")
	}
	mt.Equal(t, "a new mount has the old id", mount().Instance == first.Instance, false)
}

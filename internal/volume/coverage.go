package volume

import (
	"fmt"
	"slices"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

// kernelFileSystems hold nobody's files, so nothing is missed in a mount of one.
var kernelFileSystems = []string{
	"autofs", "binfmt_misc", "bpf", "cgroup", "cgroup2", "configfs", "debugfs", "devpts", "devtmpfs", "efivarfs",
	"fusectl", "mqueue", "nfsd", "nsfs", "proc", "pstore", "rpc_pipefs", "securityfs", "selinuxfs", "sysfs", "tracefs",
}

// coverage finds the parts of a directory that no back end serves, as a volume is one file system:
// btrfs subvolumes, and mounts below it.
type coverage struct{ volume *Volume }

// checkSubvolumes refuses a directory that has btrfs subvolumes below it. A start over a dead mount
// goes on, as the directory would stay unreachable. So does a volume that has run before and covers
// nothing, as it stands in nobody's way and its feeds would otherwise get nothing.
func (c coverage) checkSubvolumes(overDeadMount, hasRun bool) error {
	v := c.volume
	subvolumes, err := v.Parts.Tree.Subvolumes()
	if err != nil || len(subvolumes) == 0 {
		return nil // Status tells of an error.
	}
	harmless := hasRun && !v.Abilities.CoversDir
	if !overDeadMount && !harmless && !v.Config.Force {
		return format.Errorf(syscall.EXDEV, "%s; or use --force", c.describeSubvolumes(subvolumes))
	}
	v.note(c.describeSubvolumes(subvolumes))
	return nil
}

func (c coverage) describeSubvolumes(paths []string) string {
	consequence := "is not watched; give it a volume of its own, or move it"
	if c.volume.Abilities.CoversDir {
		consequence = "cannot be reached through the mount; move it, or copy it to a plain directory"
	}
	return fmt.Sprintf("the btrfs subvolume %s %s", firstOf(paths), consequence)
}

func (c coverage) describeMounts(points []string) string {
	missed := "watched"
	if c.volume.Abilities.CoversDir {
		missed = "recorded"
	}
	return fmt.Sprintf("the mount at %s is not %s by this volume; unmount it, or start volumes that do not contain it",
		firstOf(points), missed)
}

// firstOf names the first of some paths, and counts the others.
func firstOf(paths []string) string {
	if len(paths) == 1 {
		return format.Quote(paths[0])
	}
	return fmt.Sprintf("%s, like %d more,", format.Quote(paths[0]), len(paths)-1)
}

// unrecordedMounts returns the mount points below the directory whose files are not the volume's.
func (c coverage) unrecordedMounts(table mounts.Table) (points []string) {
	cfg := &c.volume.Config
	own, _ := table.Containing(cfg.Dir)
	for _, m := range table.Below(cfg.Dir) {
		// A bind of the volume's own files is recorded, under the names that they have anyway.
		isBind := m.Device == own.Device && mounts.Within(m.Root, own.Inner(cfg.Dir))
		isFeedFiles := m.Ours() && mounts.Within(m.Point, cfg.RuntimeDir)
		if !isBind && !isFeedFiles && !slices.Contains(kernelFileSystems, m.Type) {
			points = append(points, m.Point)
		}
	}
	return points
}

func (c coverage) problems() (problems []string) {
	subvolumes, err := c.volume.Parts.Tree.Subvolumes()
	if err != nil {
		problems = append(problems, err.Error())
	} else if len(subvolumes) > 0 {
		problems = append(problems, c.describeSubvolumes(subvolumes))
	}
	table, err := mounts.ReadTable()
	if err != nil {
		return append(problems, err.Error())
	}
	if points := c.unrecordedMounts(table); len(points) > 0 {
		problems = append(problems, c.describeMounts(points))
	}
	return problems
}

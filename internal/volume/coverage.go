package volume

import (
	"fmt"
	"slices"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/bypass"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

// This file is about the parts of a directory that its volume does not serve: btrfs
// subvolumes, mounts below or over it, and NFS clients of a mount that audits refusals.

// kernelFileSystems hold nobody's files, so nothing is missed in a mount of one.
var kernelFileSystems = []string{
	"autofs", "binfmt_misc", "bpf", "cgroup", "cgroup2", "configfs", "debugfs", "devpts", "devtmpfs", "efivarfs", "fusectl",
	"mqueue", "nfsd", "nsfs", "proc", "pstore", "rpc_pipefs", "securityfs", "selinuxfs", "sysfs", "tracefs",
}

// checkSubvolumes refuses a directory that has btrfs subvolumes below it. A watch that has
// run before goes on, as it stands in nobody's way and its feeds would otherwise get nothing.
// So does a mount that replaces an earlier one. Status tells of the subvolumes in any case.
func (v *Volume) checkSubvolumes(fresh, hasState bool) error {
	subvolumes, err := v.tree.Subvolumes()
	if err != nil || len(subvolumes) == 0 {
		return nil // Status tells of an error.
	}
	if fresh && !v.cfg.Force && (v.cfg.Mode == ModeMount || !hasState) {
		return format.Errorf(syscall.EXDEV, "%s; or use --force", v.describeSubvolumes(subvolumes))
	}
	v.Notes = append(v.Notes, v.describeSubvolumes(subvolumes))
	return nil
}

func (v *Volume) describeSubvolumes(paths []string) string {
	consequence := "is not watched; give it a volume of its own, or move it"
	if v.cfg.Mode == ModeMount {
		consequence = "cannot be reached through the mount; move it, or copy it to a plain directory"
	}
	return fmt.Sprintf("the btrfs subvolume %s %s", firstOf(paths), consequence)
}

// firstOf names the first of some paths, and counts the others.
func firstOf(paths []string) string {
	if len(paths) == 1 {
		return format.Quote(paths[0])
	}
	return fmt.Sprintf("%s, like %d more,", format.Quote(paths[0]), len(paths)-1)
}

// unrecordedMounts returns the mount points below the directory whose files are not the volume's.
func (v *Volume) unrecordedMounts(table mounts.Table) (points []string) {
	own, _ := table.Containing(v.cfg.Dir)
	for _, m := range table.Below(v.cfg.Dir) {
		// A bind of the volume's own files is recorded, under the names that they have anyway.
		bound := m.Device == own.Device && within(m.Root, own.Inner(v.cfg.Dir))
		feedFiles := m.Ours() && within(m.Point, v.cfg.RuntimeDir)
		if !bound && !feedFiles && !slices.Contains(kernelFileSystems, m.Type) {
			points = append(points, m.Point)
		}
	}
	return points
}

// checkExport gives an error if the kernel's NFS server exports a mount that audits refusals.
func (v *Volume) checkExport(table mounts.Table) error {
	if !v.cfg.Audit {
		return nil
	}
	path := bypass.Exported(table, v.cfg.Dir)
	if path == "" {
		return nil
	}
	return format.Errorf(syscall.EBUSY, "%s is exported over NFS, and with --audit-refusals all its clients are refused, as their "+
		"groups cannot be known; withdraw the export with 'exportfs -u', or start without that flag", format.Quote(path))
}

// isDisplaced reports whether the directory's path has ceased to lead to the volume's mount.
// A watch needs no such check, as it stops when that happens.
func (v *Volume) isDisplaced(table mounts.Table) bool {
	m, _ := v.mounted()
	if m == nil {
		return false
	}
	inPlace := func(table mounts.Table) bool {
		top, found := table.Top(v.cfg.Dir)
		return found && top.Device == m.mount.Device() && top.Root == "/"
	}
	if inPlace(table) {
		return false
	}
	// A table that changes while it is read can miss the line of our mount.
	again, err := mounts.ReadTable()
	return err != nil || !inPlace(again)
}

// coverageProblems says what in the directory is not recorded, or not served.
func (v *Volume) coverageProblems() []string {
	problems := v.bypassProblems()
	if subvolumes, err := v.tree.Subvolumes(); err != nil {
		problems = append(problems, err.Error())
	} else if len(subvolumes) > 0 {
		problems = append(problems, v.describeSubvolumes(subvolumes))
	}
	table, err := mounts.ReadTable()
	if err != nil {
		return append(problems, err.Error())
	}
	if v.isDisplaced(table) {
		return append(problems, fmt.Sprintf("recording is incomplete: %s no longer leads to the volume, as it or a directory above "+
			"has been mounted over or moved; undo that, and stop the volume before doing it again", format.Quote(v.cfg.Dir)))
	}
	if points := v.unrecordedMounts(table); len(points) > 0 {
		missed := "recorded"
		if v.cfg.Mode == ModeWatch {
			missed = "watched"
		}
		problems = append(problems, fmt.Sprintf("the mount at %s is not %s by this volume; unmount it, or start volumes that do not contain it",
			firstOf(points), missed))
	}
	if err := v.checkExport(table); err != nil {
		problems = append(problems, err.Error())
	}
	return problems
}

package mounttest

import (
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// scratchPrefix starts the name of every test's scratch directory.
const scratchPrefix = "llfeed-test-"

// Contain moves the calling thread, which must be locked and must end afterwards, to a mount
// namespace of its own where all mounts are private. It then calls DropOthers.
func Contain(keep ...string) error {
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		return err
	}
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return err
	}
	return DropOthers(keep...)
}

// DropOthers is for a private copy of the mount namespace. It detaches the file systems in
// all scratch directories but those that hold the paths in keep. A copy of one would be a
// way around a volume that another test mounts on it.
func DropOthers(keep ...string) error {
	table, err := os.ReadFile("/proc/thread-self/mountinfo")
	if err != nil {
		return err
	}
	unescape := strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)
	var points []string
	for line := range strings.Lines(string(table)) {
		point := unescape.Replace(strings.Split(line, " ")[4])
		scratch := scratchOf(point)
		kept := slices.ContainsFunc(keep, func(path string) bool { return scratchOf(path) == scratch })
		// A volume goes with its file system. Taken alone, it would uncover its files.
		if scratch != "" && !kept && !strings.Contains(line, " - fuse.llfeed ") {
			points = append(points, point)
		}
	}
	slices.Sort(points)
	for _, point := range points {
		_ = unix.Unmount(point, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW) // It may have gone with the one above it.
	}
	return nil
}

// scratchOf returns the name of the scratch directory that holds a path, or "".
func scratchOf(path string) string {
	for name := range strings.SplitSeq(path, "/") {
		if strings.HasPrefix(name, scratchPrefix) {
			return name
		}
	}
	return ""
}

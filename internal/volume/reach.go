package volume

// Nobody answers for a mount while it is handed over, so the new program must not need any
// of its files, or even its names. And that program finds the mount again by its place.

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

// maxSymlinks is how many the kernel follows in one lookup.
const maxSymlinks = 40

// checkInPlace refuses a volume in whose place the new program would find another mount, or
// none. It would follow even a bind mount of the volume, and stop once that is gone.
func (v *Volume) checkInPlace() error {
	table, err := mounts.ReadTable()
	if err != nil {
		return err
	}
	dir := v.cfg.Dir
	if v.isDisplaced(table) {
		return format.Errorf(syscall.ESTALE, "%s no longer leads to it; see 'lfs status'", format.Quote(dir))
	}
	top, _ := table.Top(dir)
	isSameBelow := func(m mounts.Mount) bool { return m.ID == top.Parent && m.Point == dir && m.Device == top.Device }
	if v.cfg.Mode == ModeMount && slices.ContainsFunc(table, isSameBelow) {
		return format.Errorf(syscall.EBUSY, "%s is bound onto itself; unmount that bind mount first", format.Quote(dir))
	}
	return nil
}

// checkReachable refuses files that a program needs to start, if the way to one leads into
// the mount or a bind mount of it.
func (c *Config) checkReachable(paths ...string) error {
	if c.Mode != ModeMount {
		return nil
	}
	table, err := mounts.ReadTable()
	if err != nil {
		return err
	}
	own, isMounted := table.Top(c.Dir)
	isInside := func(path string) bool {
		m, _ := table.Containing(path)
		return within(path, c.Dir) || (isMounted && m.Device == own.Device)
	}
	for _, path := range paths {
		if step, found := firstStep(path, isInside); found {
			return format.Errorf(syscall.EDEADLK, "the program needs %s, which is in the volume; stop the volume and start it again", format.Quote(step))
		}
	}
	return nil
}

// firstStep follows an absolute path as the kernel would, up to the first place that
// matches, and does not touch that. It returns the path as it is from there on.
func firstStep(path string, matches func(path string) bool) (step string, found bool) {
	at, rest := "/", path
	for links := 0; rest != "" && links <= maxSymlinks; {
		var name string
		name, rest, _ = strings.Cut(rest, "/")
		next := filepath.Join(at, name)
		if matches(next) {
			return filepath.Join(next, rest), true
		}
		target, err := os.Readlink(next)
		if err != nil { // It is no link, or the exec will report what is wrong.
			at = next
			continue
		}
		links++
		rest = target + "/" + rest
		if filepath.IsAbs(target) {
			at = "/"
		}
	}
	return "", false
}

package backend

// Nobody answers for a mount while it is handed over, so the new program must not need any of its
// files, or even its names.

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
)

// maxSymlinks is how many the kernel follows in one lookup.
const maxSymlinks = 40

// filesOfProgram returns the files that this program has needed to start.
func filesOfProgram() []string {
	files := []string{"/etc/ld.so.cache"}
	mappings, _ := os.ReadFile("/proc/self/maps") // Without /proc no server runs.
	for line := range strings.Lines(string(mappings)) {
		if start := strings.IndexByte(line, '/'); start >= 0 {
			files = append(files, strings.TrimSuffix(line[start:], "\n"))
		}
	}
	return files
}

// checkReachable refuses files that a program needs to start, if the way to one leads into the
// mount on dir or a bind mount of it.
func checkReachable(dir string, paths ...string) error {
	table, err := mounts.ReadTable()
	if err != nil {
		return err
	}
	own, isMounted := table.Top(dir)
	isInside := func(path string) bool {
		m, _ := table.Containing(path)
		return path == dir || (isMounted && m.Device == own.Device)
	}
	for _, path := range paths {
		if step, found := firstStep(path, isInside); found {
			return format.Errorf(syscall.EDEADLK,
				"the program needs %s, which is in the volume; stop the volume and start it again", format.Quote(step))
		}
	}
	return nil
}

// firstStep follows an absolute path as the kernel would, up to the first place that
// matches, and does not touch that. It returns the path as it is from there on.
func firstStep(path string, matches func(path string) bool) (step string, found bool) {
	at := "/"
	rest := path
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

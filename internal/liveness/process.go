package liveness

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
)

// describeServer returns the end of a message about a silent server: what holds it, as
// far as /proc and /sys show that.
func describeServer(pid int) string {
	if pid == 0 {
		return ""
	}
	return fmt.Sprintf("; its server, process %d, %s", pid, processState(os.DirFS("/"), pid))
}

func processState(root fs.FS, pid int) string {
	read := func(name string) string {
		text, _ := fs.ReadFile(root, name) // A file that is missing shows nothing.
		return string(text)
	}
	status := read(fmt.Sprintf("proc/%d/status", pid))
	switch {
	case strings.Contains(status, "\nState:\tT"):
		return fmt.Sprintf("is stopped; 'kill -CONT %d' continues it", pid)
	case strings.Contains(status, "\nState:\tt"):
		return "is stopped by a debugger"
	}
	for line := range strings.Lines(read(fmt.Sprintf("proc/%d/cgroup", pid))) {
		_, rest, _ := strings.Cut(strings.TrimSuffix(line, "\n"), ":")
		controllers, group, _ := strings.Cut(rest, ":")
		var frozen bool
		if controllers == "" { // Version 2, which has its own directory on a host with both versions.
			events := read(path.Join("sys/fs/cgroup", group, "cgroup.events"))
			events += read(path.Join("sys/fs/cgroup/unified", group, "cgroup.events"))
			frozen = strings.Contains(events, "frozen 1")
		} else if slices.Contains(strings.Split(controllers, ","), "freezer") {
			frozen = strings.HasPrefix(read(path.Join("sys/fs/cgroup/freezer", group, "freezer.state")), "FROZEN")
		}
		if frozen {
			return "is frozen with its cgroup"
		}
	}
	return "does not answer"
}

package mounts

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/procfs"
)

// Process is a running program.
type Process struct {
	PID  int
	Comm string
}

func (p Process) String() string { return fmt.Sprintf("%s (pid %d)", format.Quote(p.Comm), p.PID) }

// Processes is a list that prints as part of a one-line message.
type Processes []Process

func (ps Processes) String() string {
	const shown = 5
	var names []string
	for _, p := range ps[:min(len(ps), shown)] {
		names = append(names, p.String())
	}
	text := strings.Join(names, ", ")
	if len(ps) > shown {
		text += fmt.Sprintf(" and %d more", len(ps)-shown)
	}
	return text
}

// Users returns the other processes that have a descriptor, a mapping, their
// working directory or their root at or below dir. It goes by the paths that
// /proc shows, and so touches no file system and misses other routes to the
// same files, such as a bind mount.
func Users(dir string) (Processes, error) {
	table, err := ReadTable()
	if err != nil {
		return nil, err
	}
	pids, err := procfs.List()
	if err != nil {
		return nil, failure("list", "/proc", err)
	}
	var users Processes
	for _, pid := range pids {
		if pid == os.Getpid() {
			continue
		}
		// Errors from here on mean that the process has gone, or is hidden from us.
		proc := procfs.Dir(pid)
		if (linksInto(pid, dir) || mapsFrom(proc, dir)) && !seesAnother(proc, dir, table) {
			if comm, err := procfs.Comm(pid); err == nil {
				users = append(users, Process{PID: pid, Comm: comm})
			}
		}
	}
	return users, nil
}

func linksInto(pid int, dir string) bool {
	return slices.ContainsFunc(procfs.Links(pid), func(link string) bool {
		target, err := os.Readlink(link)
		return err == nil && Within(target, dir)
	})
}

func mapsFrom(proc, dir string) bool {
	maps, _ := os.ReadFile(proc + "/maps")
	dir = strings.ReplaceAll(dir, "\n", `\012`) // the only escape in this file
	for line := range strings.Lines(string(maps)) {
		if start := strings.IndexByte(line, '/'); start >= 0 && Within(strings.TrimSuffix(line[start:], "\n"), dir) {
			return true
		}
	}
	return false
}

// seesAnother reports whether the path dir means some other directory to a
// process, as it does in a container.
func seesAnother(proc, dir string, ours Table) bool {
	if root, _ := os.Readlink(proc + "/root"); root != "/" {
		return false // in a chroot, its table and its links start from different places
	}
	theirs, err := readTable(proc + "/mountinfo")
	if err != nil {
		return false
	}
	there, ok := theirs.Containing(dir)
	if !ok {
		return false
	}
	// It may also see what we have covered with a mount.
	return !slices.ContainsFunc(ours.walk(dir), func(here Mount) bool {
		return here.Device == there.Device && here.Inner(dir) == there.Inner(dir)
	})
}

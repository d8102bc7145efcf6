// Package procfs lists the processes in /proc, for code that must search them all. To say who
// is behind an event is the job of package process.
//
// An error about one process means that it has ended, or is hidden from us.
package procfs

import (
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Dir returns the directory of a process, or of the thread with this id.
func Dir(id int) string { return "/proc/" + strconv.Itoa(id) }

// List returns the pids of all processes, in ascending order.
func List() ([]int, error) { return numbersIn("/proc") }

// Threads returns the ids of a process's threads, in ascending order.
func Threads(pid int) ([]int, error) { return numbersIn(Dir(pid) + "/task") }

// Links returns the paths of the links to what a process has open: its working directory, its
// root and its descriptors.
func Links(pid int) []string {
	dir := Dir(pid)
	links := []string{dir + "/cwd", dir + "/root"}
	fds, _ := numbersIn(dir + "/fd") // A process that has ended has none.
	for _, fd := range fds {
		links = append(links, dir+"/fd/"+strconv.Itoa(fd))
	}
	return links
}

// Comm returns the name of a process or a thread.
func Comm(id int) (string, error) {
	comm, err := os.ReadFile(Dir(id) + "/comm")
	return strings.TrimSuffix(string(comm), "\n"), err
}

// BelongsToRoot reports whether a process or a thread has root as its effective user.
func BelongsToRoot(id int) bool {
	var stat unix.Stat_t
	return unix.Stat(Dir(id), &stat) == nil && stat.Uid == 0
}

// numbersIn returns the names in a directory that are numbers, in ascending order.
func numbersIn(path string) ([]int, error) {
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	names, err := dir.Readdirnames(-1)
	var numbers []int
	for _, name := range names {
		if n, err := strconv.Atoi(name); err == nil {
			numbers = append(numbers, n)
		}
	}
	slices.Sort(numbers)
	return numbers, err
}

package process

import (
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// List returns the pids of all processes that /proc shows, in ascending order.
func List() ([]int, error) { return numbersIn("/proc") }

// Threads returns the ids of a process's threads, in ascending order.
func Threads(pid int) ([]int, error) { return numbersIn(procPath(uint32(pid), "task")) }

// Comm returns the name of a process, or of the thread with this id. An error means that
// it has ended, or is hidden from us.
func Comm(id int) (string, error) {
	comm, err := os.ReadFile(procPath(uint32(id), "comm"))
	return strings.TrimSuffix(string(comm), "\n"), err
}

// BelongsToRoot reports whether a process or thread has root as its effective user.
func BelongsToRoot(id int) bool {
	var stat unix.Stat_t
	return unix.Stat(procPath(uint32(id), ""), &stat) == nil && stat.Uid == 0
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

// procIsOurs reports whether /proc numbers tasks as this process does, and so as its mounts
// and its fanotify groups do. In a pid namespace without its own /proc it shows other tasks.
var procIsOurs = sync.OnceValue(func() bool {
	self, err := os.Readlink("/proc/self")
	return err == nil && self == strconv.Itoa(os.Getpid())
})

func procPath(id uint32, name string) string {
	return "/proc/" + strconv.FormatUint(uint64(id), 10) + "/" + name
}

func threadPath(pid, tid uint32, name string) string {
	return procPath(pid, "task/"+strconv.FormatUint(uint64(tid), 10)+"/"+name)
}

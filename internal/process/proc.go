package process

import (
	"os"
	"strconv"
	"sync"
)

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

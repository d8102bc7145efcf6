package replica

import (
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/replica/permit"
)

// Clock returns the time since some moment in this boot, sleep included. It never goes back.
type Clock func() time.Duration

func sinceBoot() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // Every kernel that can mount a volume has it.
	return time.Duration(now.Nano())
}

var bootID = sync.OnceValue(func() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // Then every start counts as a reboot.
	return strings.TrimSpace(string(id))
})

// now returns the time for an event of a permit.
func (c Clock) now() permit.Now {
	return permit.Now{Boot: bootID(), Clock: c(), Wall: format.Now()}
}

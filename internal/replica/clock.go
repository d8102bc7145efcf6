package replica

import (
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// leaseTick is how often a lease is looked at. Timers would not do, as they stand still
// while the machine sleeps.
const leaseTick = 100 * time.Millisecond

// Clock returns the time since some moment in this boot. It never goes back.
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

// moment is a reading of a Clock that can be stored.
type moment struct {
	Boot    string        `json:"boot"`
	Reading time.Duration `json:"reading"`
	// Noted and Wall are the time of day when it was stored, and at the moment itself.
	Noted format.Time `json:"noted"`
	Wall  format.Time `json:"wall"`
}

func (c Clock) moment(reading time.Duration) moment {
	return moment{bootID(), reading, format.Now(), c.wall(reading)}
}

// wall returns the time of day at a reading.
func (c Clock) wall(reading time.Duration) format.Time {
	return format.Now() + format.Time(reading-c())
}

// reading is the reverse of moment. After a reboot only the time of day is left to go by,
// and one that has gone back counts as having passed the moment.
func (c Clock) reading(m moment) time.Duration {
	switch now := format.Now(); {
	case m.Boot != "" && m.Boot == bootID():
		return m.Reading
	case now < m.Noted || now >= m.Wall:
		return 0
	default:
		return c() + time.Duration(m.Wall-now)
	}
}

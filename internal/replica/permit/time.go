package permit

import (
	"time"

	"github.com/llfeed/llfeed/format"
)

// Now is the time of an event, on the side where it happens.
type Now struct {
	// Boot tells this boot of the machine from others. If it is empty, every start counts as a reboot.
	Boot string
	// Clock times leases. It counts sleep, and never goes back within one boot.
	Clock time.Duration
	// Wall is the time of day, which can be set.
	Wall format.Time
}

// Moment is a reading of the clock in a form that can be stored, and understood after a reboot.
type Moment struct {
	Boot    string        `json:"boot"`
	Reading time.Duration `json:"reading"`
	// Noted is the time of day when it was stored, and Wall that at the moment itself.
	Noted format.Time `json:"noted"`
	Wall  format.Time `json:"wall"`
}

func (n Now) moment(reading time.Duration) Moment {
	return Moment{Boot: n.Boot, Reading: reading, Noted: n.Wall, Wall: n.wallAt(reading)}
}

// wallAt returns the time of day at a reading of the clock.
func (n Now) wallAt(reading time.Duration) format.Time {
	return n.Wall + format.Time(reading-n.Clock)
}

// reading is the reverse of moment. After a reboot only the time of day is left to go by, and
// if that has gone back the moment counts as past.
func (n Now) reading(m Moment) time.Duration {
	if m.Boot != "" && m.Boot == n.Boot {
		return m.Reading
	}
	if n.Wall < m.Noted || n.Wall >= m.Wall {
		return 0
	}
	return n.Clock + time.Duration(m.Wall-n.Wall)
}

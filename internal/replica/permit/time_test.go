package permit

import (
	"testing"
	"time"

	"github.com/llfeed/llfeed/format"
)

func TestALeaseAcrossAReboot(t *testing.T) {
	const hour = format.Time(time.Hour)
	const now = 100 * hour
	at := Now{Boot: "this", Clock: time.Minute, Wall: now}
	for name, c := range map[string]struct {
		stored Moment
		want   time.Duration
	}{
		"no reboot": {
			stored: Moment{Boot: "this", Reading: time.Hour, Noted: now, Wall: now - hour},
			want:   time.Hour,
		},
		"time is left": {
			stored: Moment{Boot: "earlier", Noted: now - hour, Wall: now + hour},
			want:   time.Hour + time.Minute,
		},
		"it is over": {
			stored: Moment{Boot: "earlier", Reading: time.Hour, Noted: now - 2*hour, Wall: now - hour},
		},
		"the clock went back": {
			stored: Moment{Boot: "earlier", Reading: time.Hour, Noted: now + hour, Wall: now + 2*hour},
		},
	} {
		if got := at.reading(c.stored); got.Round(time.Minute) != c.want {
			t.Errorf("%s: it lasts until %v, want %v", name, got, c.want)
		}
	}
}

package format

import (
	"testing"
	"time"
)

func TestDatesMatchTheCalendar(t *testing.T) {
	// The calendar repeats every 400 years.
	for _, first := range []uint32{0, (maxTextSecond-minTextSecond)/86400 - 146097} {
		for days := first; days <= first+146097; days++ {
			want := time.Unix(minTextSecond+int64(days)*86400, 0).UTC()
			if y, m, d := dateOf(days); int(y) != want.Year() || time.Month(m) != want.Month() || int(d) != want.Day() {
				t.Fatalf("got %d-%d-%d for %v", y, m, d, want)
			}
		}
	}
	if got := string(Time(-1).appendText(nil)); got != "1969-12-31T23:59:59.999999999Z" {
		t.Errorf("the last moment before 1970 is %s", got)
	}
}

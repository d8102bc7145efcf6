package cli

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestProgressShowsOnlyLongWorkOnATerminal(t *testing.T) {
	for _, c := range []struct {
		terminal bool
		work     time.Duration
		want     string
	}{
		{true, progressInterval * 3 / 2, "\rBusy... 0s\r          \r"},
		{true, progressInterval / 2, ""},
		{false, time.Hour, ""},
	} {
		synctest.Test(t, func(t *testing.T) {
			var out strings.Builder
			done := Progress(Stream{Writer: &out, Terminal: c.terminal, Width: 80}, "Busy")
			time.Sleep(c.work) // on synctest's clock
			done()
			if out.String() != c.want {
				t.Errorf("%+v: got %q", c, out.String())
			}
		})
	}
}

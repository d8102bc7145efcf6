package postgres

import (
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/entrytest"
)

func TestARowHasEveryFieldOfAnEntry(t *testing.T) {
	row := func(e *format.Entry) string {
		var c copier
		c.entry(1, e)
		return string(c.data)
	}
	entrytest.CheckCarried(t, row, "Caller.Cap")
}

package command

import (
	"os"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/entrytest"
)

func TestTheEnvironmentHasTheFieldsOfAnEntry(t *testing.T) {
	inherited := len(os.Environ())
	variables := func(e *format.Entry) string {
		return strings.Join(new(worker).environment(e, &target{}, 1)[inherited:], "\x00")
	}
	entrytest.CheckCarried(t, variables, "Caller.Cap", "Stat.Nlink", "Stat.Atime", "Stat.Ctime",
		"OpenFlags", "OldParent", "Other", "Xattr", "Subject", "Reason", "Since")
}

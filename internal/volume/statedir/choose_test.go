package statedir

import (
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/store"
)

func TestChoosingAState(t *testing.T) {
	ours := stateSigns{exists: true, uuid: store.UUID{1}}
	another := stateSigns{exists: true, uuid: store.UUID{2}}
	last := &pointer{State: []byte("/state"), Files: []byte("/data"), UUID: ours.uuid}
	onTmpfs := &pointer{State: last.State, Files: last.Files, UUID: ours.uuid, Volatile: true}
	copied := &pointer{State: last.State, Files: []byte("/original"), UUID: ours.uuid}
	for name, c := range map[string]struct {
		choice stateChoice
		want   string
		errno  syscall.Errno
	}{
		"a new volume":              {},
		"a new volume with --state": {choice: stateChoice{asked: "/state"}, want: "/state"},
		"the usual place":           {choice: stateChoice{usual: ours}},
		"--state beside the usual":  {choice: stateChoice{usual: ours, asked: "/state"}, errno: syscall.EEXIST},
		"only a dead mount":         {choice: stateChoice{deadOn: "/data"}, errno: syscall.ENOENT},
		"only leftovers":            {choice: stateChoice{usual: stateSigns{leftovers: true}}, errno: syscall.ENOENT},
		"a forgotten --state":       {choice: stateChoice{pointer: last, pointed: ours}, want: "/state"},
		"a state that was moved":    {choice: stateChoice{pointer: last, asked: "/new", given: ours}, want: "/new"},
		"a state that was moved in": {choice: stateChoice{pointer: last, usual: ours}},
		"a state that is missing":   {choice: stateChoice{pointer: last, asked: "/state"}, errno: syscall.ENOENT},
		"a state lost to a reboot":  {choice: stateChoice{pointer: onTmpfs, asked: "/state"}, want: "/state"},
		"a copy of the files":       {choice: stateChoice{pointer: copied, pointed: ours}, errno: syscall.EEXIST},
		"another volume's state": {
			choice: stateChoice{pointer: last, pointed: ours, asked: "/new", given: another},
			errno:  syscall.EEXIST,
		},
	} {
		c.choice.files = "/data"
		got, err := c.choice.choose()
		if got != c.want || format.ErrnoOf(err) != c.errno {
			t.Errorf("%s: got %q and %v, want %q and errno %d", name, got, err, c.want, c.errno)
		}
	}
}

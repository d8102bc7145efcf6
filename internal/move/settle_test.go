package move

import (
	"maps"
	"slices"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/format"
)

// answers are volumes, by name, each with its answer to being told of a move.
type answers map[string]error

func (a answers) names() []string { return slices.Sorted(maps.Keys(a)) }

func (a answers) dial(name string) (remoteVolume, error) { return answering{answer: a[name]}, nil }

type answering struct {
	remoteVolume
	answer error
}

func (answering) close() {}

func TestReplicatorIsFoundUnderAnyName(t *testing.T) {
	for name, test := range map[string]struct {
		volumes answers
		want    syscall.Errno
	}{
		"it has its name":         {volumes: answers{"a": syscall.ENODEV, "old": nil}, want: 0},
		"it has another":          {volumes: answers{"old": syscall.ENODEV, "renamed": nil}, want: 0},
		"a copy has failed first": {volumes: answers{"old": syscall.EIO, "renamed": nil}, want: 0},
		"it is not running":       {volumes: answers{}, want: syscall.ENOTCONN},
		"another has its name":    {volumes: answers{"old": syscall.ENODEV}, want: syscall.ENOTCONN},
		"its own failure is told": {volumes: answers{"old": syscall.ENOSPC, "z": syscall.EIO}, want: syscall.ENOSPC},
	} {
		err := tellAny(test.volumes, "old", func(to remoteVolume) error { return to.(answering).answer })
		if got := format.ErrnoOf(err); got != test.want {
			t.Errorf("%s: got %v, want %v", name, err, test.want)
		}
	}
}

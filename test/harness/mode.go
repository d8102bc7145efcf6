package harness

import "testing"

// Mode is a way to capture changes, and the lfs command that starts it.
type Mode string

// The modes.
const (
	Mount Mode = "mount" // through FUSE
	Watch Mode = "watch" // through fanotify
)

// Modes is the table that the feed tests run from.
var Modes = []Mode{Mount, Watch}

// EachMode runs a test once for each capture mode.
func EachMode(t *testing.T, test func(t *testing.T, mode Mode)) {
	t.Helper()
	runModes(t, Modes, test)
}

// MountOnly is EachMode for a test that only a mount can pass.
func MountOnly(t *testing.T, test func(t *testing.T, mode Mode)) {
	t.Helper()
	runModes(t, []Mode{Mount}, test)
}

func runModes(t *testing.T, modes []Mode, test func(t *testing.T, mode Mode)) {
	t.Helper()
	for _, mode := range modes {
		t.Run(string(mode), func(t *testing.T) { test(t, mode) })
	}
}

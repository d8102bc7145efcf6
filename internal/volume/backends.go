package volume

import (
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/capture"
	mount "github.com/llfeed/llfeed/internal/capture/mount/backend"
	watch "github.com/llfeed/llfeed/internal/capture/watch/backend"
)

// Mode names the back end that captures a volume's changes.
type Mode string

// The modes.
const (
	ModeMount Mode = "mount"
	ModeWatch Mode = "watch"
)

// backends is the one place that knows the modes.
var backends = map[Mode]capture.Backend{
	ModeMount: mount.Mount{},
	ModeWatch: watch.Watch{},
}

// backend fails only in a program that is older than the one which it is to take over from.
func (m Mode) backend() (capture.Backend, error) {
	backend, known := backends[m]
	if !known {
		return nil, format.Errorf(syscall.EPROTONOSUPPORT, "it does not know the mode %s", format.Quote(string(m)))
	}
	return backend, nil
}

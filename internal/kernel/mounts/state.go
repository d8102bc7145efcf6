package mounts

import (
	"errors"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/llfeed/llfeed/format"
)

// State says what is mounted on top at a directory.
type State string

// The states of a directory.
const (
	Unmounted State = "unmounted" // no mount point
	Foreign   State = "foreign"   // a mount, but not one of ours
	Alive     State = "alive"     // ours, with a server, though perhaps a stopped or busy one
	Dead      State = "dead"      // ours, and its server is gone
)

// probeTimeout only has to outlast a call that fails without leaving the kernel.
const probeTimeout = time.Second

// served holds the device numbers of this process's file systems, as keys.
var served sync.Map

// Inspect returns the state of dir, and its top mount if it has one. It sends
// no request to a mount that this process serves, and does not wait long for
// another server.
func Inspect(dir string) (State, Mount, error) {
	table, err := ReadTable()
	if err != nil {
		return "", Mount{}, err
	}
	state, top := table.inspect(dir)
	return state, top, nil
}

func (t Table) inspect(dir string) (State, Mount) {
	top, ok := t.Top(dir)
	switch {
	case !ok:
		return Unmounted, top
	case !top.Ours():
		return Foreign, top
	}
	if _, own := served.Load(top.Device); own || !disconnected(dir) {
		return Alive, top
	}
	return Dead, top
}

// disconnected tries statfs, which is never cached. If the server does not
// answer, the goroutine stays behind until it does.
func disconnected(dir string) bool {
	result := make(chan error, 1)
	go func() {
		var stat unix.Statfs_t
		result <- unix.Statfs(dir, &stat)
	}()
	select {
	case err := <-result:
		return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED)
	case <-time.After(probeTimeout):
		return false
	}
}

func alreadyServed(dir string) error {
	return format.Errorf(unix.EBUSY, "%s is already served by llfeed; stop that with lfs umount", format.Quote(dir))
}

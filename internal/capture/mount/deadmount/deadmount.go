// Package deadmount is about the mount that a killed server leaves on its directory.
//
// Such a mount fails every request, so nothing can change unrecorded until the next start. That
// start may have any back end, and must remove the mount only once nothing can refuse it any more.
// The mount's source in the mount table tells which volume it was of.
package deadmount

import (
	"fmt"
	"strings"
	"syscall"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/kernel/mounts"
	"github.com/llfeed/llfeed/internal/store"
)

// Source returns what the mount table is to call the mount of a volume.
func Source(name string, uuid store.UUID) string { return name + sourceSuffix(uuid) }

func sourceSuffix(uuid store.UUID) string { return fmt.Sprintf(":%x", uuid[:4]) }

func nameIn(source string) string { return source[:max(strings.LastIndexByte(source, ':'), 0)] }

// Mount is a dead mount.
type Mount struct {
	dir    string
	source string
}

// Find returns the dead mount on a resolved directory, or nil. It gives EBUSY for a live one.
func Find(dir string) (*Mount, error) {
	found, top, err := mounts.Inspect(dir)
	if err != nil {
		return nil, err
	}
	if found == mounts.Alive {
		return nil, format.Errorf(syscall.EBUSY, "%s is already mounted, as volume %s",
			format.Quote(dir), format.Quote(nameIn(top.Source)))
	}
	if found != mounts.Dead {
		return nil, nil
	}
	return &Mount{dir: dir, source: top.Source}, nil
}

// IsOf reports whether the mount was that of the volume with this UUID.
func (m *Mount) IsOf(uuid store.UUID) bool { return strings.HasSuffix(m.source, sourceSuffix(uuid)) }

// Below returns the mounts that were made inside this one. They go with it.
func (m *Mount) Below() ([]mounts.Mount, error) {
	table, err := mounts.ReadTable()
	return table.Below(m.dir), err
}

// Remove lays the directory open. Nobody can do anything more in a dead mount, so only mounts
// below it are in the way: without force they give EBUSY.
func (m *Mount) Remove(force bool) error {
	below, err := m.Below()
	if err != nil {
		return err
	}
	return mounts.Unmount(m.dir, force || len(below) == 0)
}

package posix

import (
	"maps"
	"slices"
	"testing"

	"github.com/hanwen/go-fuse/v2/posixtest"

	"github.com/llfeed/llfeed/test/harness"
)

// The server is another process, so the suite cannot deadlock against it.
// On ext4 the suite would skip its test of large extended attributes.
func TestGoFuseSuite(t *testing.T) {
	everywhere(t, harness.XFS, func(t *testing.T, p *place) {
		for _, name := range slices.Sorted(maps.Keys(posixtest.All)) {
			if name == "FcntlFlockLocksFile" {
				continue // It wants a process's POSIX locks to conflict with each other, and fails on ext4.
			}
			p.Mkdir(name)
			t.Run(name, func(t *testing.T) { posixtest.All[name](t, p.Path(name)) })
		}
	})
}

package kernel

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"

	mt "github.com/llfeed/llfeed/internal/kernel/mounts/mounttest"
)

func versionOf(t *testing.T, release string) int {
	t.Helper()
	var major, minor int
	_, err := fmt.Sscanf(release, "%d.%d", &major, &minor)
	mt.Check(t, err)
	return major*1000 + minor
}

// The version is a second witness. Only the mount and fanotify features have been carried
// back to older kernels, so for the FUSE features it must agree in both directions.
func TestProbesAgreeWithTheVersion(t *testing.T) {
	mt.NeedRoot(t)
	has := probe()
	mt.Equal(t, "features that were asked about", len(has), len(Descriptions))
	for _, d := range Descriptions {
		due := versionOf(t, Release()) >= versionOf(t, d.Since)
		if due || strings.HasPrefix(string(d.Feature), "fuse_") && !strings.Contains(Release(), ".el") {
			mt.Equal(t, fmt.Sprintf("%s on %s", d.Feature, Release()), has[d.Feature], due)
		}
	}
}

func TestUnknownFeatureInTheEnvironment(t *testing.T) {
	t.Setenv(WithoutVariable, "mount_beneath, fuse_statx,")
	mt.Check(t, CheckEnvironment())
	t.Setenv(WithoutVariable, "mount_beneath,teleport")
	if err := CheckEnvironment(); !errors.Is(err, syscall.EINVAL) || !strings.Contains(err.Error(), "teleport") {
		t.Errorf("got %v, want EINVAL with the name", err)
	}
}

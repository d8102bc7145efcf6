package kernels

import (
	"slices"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/internal/kernel"
	"github.com/llfeed/llfeed/test/harness"
)

// newerThan510 lists the features of a mount that Linux 5.10 lacks.
func newerThan510() (features []string) {
	for _, d := range kernel.Descriptions {
		if !strings.HasPrefix(string(d.Feature), "fanotify") {
			features = append(features, string(d.Feature))
		}
	}
	return features
}

func asOldKernel(opts harness.Options) harness.Options {
	opts.Wrapper = []string{"env", kernel.WithoutVariable + "=" + strings.Join(newerThan510(), ",")}
	return opts
}

// eachKernel passes a function that adapts a volume's options.
func eachKernel(t *testing.T, test func(t *testing.T, on func(harness.Options) harness.Options)) {
	t.Run("native", func(t *testing.T) { test(t, func(opts harness.Options) harness.Options { return opts }) })
	t.Run("old", func(t *testing.T) { test(t, asOldKernel) })
}

func TestStatusNamesWhatTheKernelLacks(t *testing.T) {
	v := harness.Start(t, asOldKernel(harness.Options{}))
	var statuses []struct {
		Kernel struct {
			Release  string
			Features map[string]bool
		}
	}
	v.Lfs("status", "--json").OK().JSON(&statuses)
	harness.Equal(t, "release", statuses[0].Kernel.Release, kernel.Release())
	lines := v.Lfs("status", "--check").OK().Lines()
	for _, d := range kernel.Descriptions {
		name := string(d.Feature)
		present, listed := statuses[0].Kernel.Features[name]
		harness.Equal(t, name+" is listed", listed, true)
		harness.Equal(t, name+" is present", present, kernel.Has(d.Feature) && !slices.Contains(newerThan510(), name))
		harness.Equal(t, name+" is named as lacking", slices.Contains(lines, "kernel_lacks: "+name), !present)
	}
}

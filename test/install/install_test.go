// Package install_test installs llfeed in each of the ways that users can, and uses it.
package install_test

import (
	"debug/buildinfo"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/test/harness"
	"github.com/llfeed/llfeed/test/install/box"
)

// script joins files of testdata into one script, which traces itself to stderr.
func script(t *testing.T, names ...string) string {
	t.Helper()
	var text strings.Builder
	for _, name := range append([]string{"lib"}, names...) {
		part, err := os.ReadFile(filepath.Join("testdata", name+".sh"))
		harness.Check(t, err)
		text.Write(part)
	}
	return text.String()
}

func TestPackages(t *testing.T) {
	t.Parallel()
	harness.NeedTools(t, "cc", "pkg-config", "dpkg", "rpm")
	builder := box.NewBuilder(t)
	dist := filepath.Join(builder.Dir, "dist")
	builder.Run(harness.Checkout(t), "make", "package", "OUT="+builder.Dir, "DIST="+dist)
	wantNoBuildTags(t, filepath.Join(builder.Dir, "bin/lfs"))
	wantNoticesOfWhatIsLinked(t, builder.Dir)

	for name, parts := range map[string][]string{
		"deb": {"deb", "use", "deb_remove"},
		"rpm": {"rpm", "use", "rpm_remove"},
		// It is here because only these programs are free of the race detector.
		"long list": {"deb", "long_list"},
	} {
		t.Run(name, func(t *testing.T) {
			b := box.New(t)
			b.Include(dist)
			b.Run(script(t, parts...)).OK()
		})
	}
}

// wantNoBuildTags keeps the checks of test builds out of the packages.
func wantNoBuildTags(t *testing.T, program string) {
	t.Helper()
	info, err := buildinfo.ReadFile(program)
	harness.Check(t, err)
	for _, setting := range info.Settings {
		if setting.Key == "-tags" {
			t.Errorf("%s was built with the tags %s", program, setting.Value)
		}
	}
}

// TestClone tests the last commit, not the working tree.
func TestClone(t *testing.T) {
	t.Parallel()
	harness.NeedTools(t, "cc", "pkg-config", "git")
	builder := box.NewBuilder(t)
	builder.Run(builder.Dir, "git", "clone", "--quiet", "--depth=1", "file://"+harness.Checkout(t), "clone")
	clone, stage := filepath.Join(builder.Dir, "clone"), filepath.Join(builder.Dir, "stage")
	builder.Run(clone, "make", "install", "DESTDIR="+stage)
	harness.Equal(t, "what the build changed", builder.Run(clone, "git", "status", "--porcelain").Stdout, "")

	b := box.New(t)
	b.Include(stage)
	b.Run("cp -a /shared/stage/usr/. /usr && cp -a /shared/stage/sbin/. /sbin/ && ldconfig\n" + script(t, "use")).OK()

	builder.Run(clone, "make", "uninstall", "DESTDIR="+stage)
	harness.Equal(t, "what uninstall left", builder.Run(stage, "find", "!", "-type", "d").Stdout, "")
}

func TestInstalledSystem(t *testing.T) {
	t.Parallel()
	staged := box.NewBuilder(t).Stage()
	for name, tools := range map[string][]string{
		"fstab":       {"jq"},
		"units":       {"jq", "systemd-analyze"},
		"completions": {"zsh", "fish", "script"},
		"scripting":   {"jq", "iconv"},
		"terminal":    {"script"},
	} {
		t.Run(name, func(t *testing.T) {
			harness.NeedTools(t, tools...)
			b := box.New(t)
			b.Include(staged)
			b.Run(box.Install + script(t, name)).OK()
		})
	}
}

package install_test

import (
	"debug/buildinfo"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/test/harness"
)

// noticeHeading matches the line before each notice, which names a module and a file.
var noticeHeading = regexp.MustCompile(`(?m)^==== (.+): (.+) ====$`)

// wantNoticesOfWhatIsLinked compares the notices in a build's directory with the modules that
// the linker has recorded in its products.
func wantNoticesOfWhatIsLinked(t *testing.T, out string) {
	t.Helper()
	linked := map[string]bool{}
	for _, product := range []string{"bin/lfs", "bin/feedcat", "lib/libllapi-go.so.1"} {
		info, err := buildinfo.ReadFile(filepath.Join(out, product))
		harness.Check(t, err)
		linked["Go "+info.GoVersion] = true
		for _, module := range info.Deps {
			linked[module.Path+" "+module.Version] = true
		}
	}
	text, err := os.ReadFile(filepath.Join(out, "share/THIRD-PARTY-NOTICES"))
	harness.Check(t, err)
	noticed := map[string]bool{}
	for _, match := range noticeHeading.FindAllStringSubmatch(string(text), -1) {
		noticed[match[1]] = true
	}
	harness.WantLines(t, "modules with notices", slices.Sorted(maps.Keys(noticed)), slices.Sorted(maps.Keys(linked)))
}

func TestNoticesComeFromLinkedPackages(t *testing.T) {
	t.Parallel()
	project := harness.NewTree(t, harness.BuildScratch(t))
	for name, text := range map[string]string{
		"go.mod":  "module app\ngo 1.26.0\nrequire example.com/dep v1.0.0\nreplace example.com/dep => ./dep\n",
		"main.go": `package main; import _ "example.com/dep/used"`,

		"dep/go.mod":           "module example.com/dep\n",
		"dep/NOTICE":           "the notice",
		"dep/used/used.go":     "package used",
		"dep/unused/unused.go": "package unused",
		"dep/unused/LICENSE":   "the terms of what is not linked",
	} {
		project.Mkdir(filepath.Dir(name))
		project.Write(name, text)
	}
	// The script may take Go's own notices from this module.
	sys := harness.Run(t, harness.BuildCommand(t, harness.Checkout(t), "go", "list", "-m", "-f", "{{.Dir}}", "golang.org/x/sys"))
	project.Write("go.mod", "require golang.org/x/sys v0.0.0\nreplace golang.org/x/sys => "+sys.OK().Stdout)
	generate := func() harness.Result {
		script := filepath.Join(harness.Checkout(t), "packaging/notices.sh")
		return harness.Run(t, harness.BuildCommand(t, project.Dir, script, "."))
	}
	generate().Fails(1, "example.com/dep v1.0.0", "no licence")

	project.Write("dep/LICENSE.txt", "the terms\n")
	project.Write("dep/used/COPYING", "the terms of borrowed code\n")
	output := generate().OK().Stdout
	var files []string
	for _, match := range noticeHeading.FindAllStringSubmatch(output, -1) {
		files = append(files, match[2])
	}
	harness.WantLines(t, "notices", files, []string{"LICENSE", "PATENTS", "LICENSE.txt", "NOTICE", "used/COPYING"})
	if !strings.Contains(output, "The Go Authors") || !strings.HasSuffix(output, "the terms of borrowed code\n") {
		t.Errorf("the texts are missing from:\n%s", output)
	}
}

package released

import (
	"bytes"
	"encoding/json"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/llfeed/llfeed/test/harness"
)

// otherNames are the names under which lfs is a different program.
var otherNames = []string{"mount.llfeed", "llfeed-generator"}

// TestPrograms has both surfaces of the programs, which it builds once.
func TestPrograms(t *testing.T) {
	t.Parallel()
	bin := buildDescribable(t)
	commands := commandFacts(t, bin)
	t.Run("commands", func(t *testing.T) { checkPins(t, "commands", commands) })
	t.Run("json", func(t *testing.T) {
		checkEveryJSONFlagIsRun(t, commands)
		checkPins(t, "json", outputFacts(t, bin))
	})
}

// buildDescribable builds the programs with testdata/describe.go, and returns their directory.
// Nothing can import a package main, and --help leaves out types and what is hidden.
func buildDescribable(t *testing.T) string {
	dir := harness.BuildScratch(t)
	top := harness.Checkout(t)
	sources, err := filepath.Glob(filepath.Join(top, "cmd/*/*.go"))
	harness.Check(t, err)
	replace := map[string]string{}
	for _, source := range sources {
		text, err := os.ReadFile(source)
		harness.Check(t, err)
		wrapped := bytes.ReplaceAll(text, []byte("cli.Main("), []byte("describable(cli.Main)("))
		if bytes.Equal(wrapped, text) {
			continue
		}
		replace[source] = writeFile(t, filepath.Join(dir, source), wrapped)
		added := filepath.Join(filepath.Dir(source), "describable.go")
		replace[added] = filepath.Join(top, "test/released/testdata/describe.go")
	}
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": replace})
	harness.Check(t, err)
	overlayFile := writeFile(t, filepath.Join(dir, "overlay.json"), overlay)

	bin := filepath.Join(dir, "bin")
	goCommand(t, "build", "-overlay", overlayFile, "-ldflags=-s -w", "-o", bin+"/", "./cmd/...")
	for _, name := range otherNames {
		harness.Check(t, os.Symlink("lfs", filepath.Join(bin, name)))
	}
	return bin
}

func commandFacts(t *testing.T, bin string) facts {
	programs, err := os.ReadDir(bin)
	harness.Check(t, err)
	found := facts{}
	for _, program := range programs {
		cmd := exec.Command(filepath.Join(bin, program.Name()), "--help")
		cmd.Env = []string{"LLFEED_DESCRIBE=1", "LFS_RUNTIME_DIR=" + t.TempDir(), noRaceDelay}
		maps.Copy(found, parseFacts(harness.Run(t, cmd).OK().Stdout))
	}
	return found
}

// noRaceDelay stops a program that has the race detector from sleeping a second at exit.
const noRaceDelay = "GORACE=atexit_sleep_ms=0"

// writeFile writes a file, with the directories above it, and returns its path.
func writeFile(t *testing.T, path string, content []byte) string {
	t.Helper()
	harness.Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	harness.Check(t, os.WriteFile(path, content, 0o644))
	return path
}

package capi_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/test/harness"
)

func TestHostProcess(t *testing.T) {
	t.Parallel()
	program, lib := asC.program(t, "testdata/host.c"), harness.Built(t, "lib")
	// The library path is relative, to a directory that links to the real one.
	run := func(t *testing.T, scenario, libDir string) {
		cmd := exec.Command(program, scenario)
		cmd.Dir = harness.Scratch(t)
		harness.Check(t, os.Symlink(libDir, filepath.Join(cmd.Dir, "lib")))
		cmd.Env = []string{"LD_LIBRARY_PATH=lib", "LFS_RUNTIME_DIR=" + filepath.Join(cmd.Dir, "run")}
		if r := harness.Run(t, cmd).OK(); r.Stdout+r.Stderr != "" {
			t.Errorf("the library printed something: %v", r)
		}
	}

	for _, scenario := range []string{
		"bad_arguments", "environment", "threads", "daemonize", "late_fork",
		"descriptor_limit", "no_descriptors", "closed_stdio",
		"handlers", "awaited_signals", "interrupted", "panic", "host_faults", "cancelled",
	} {
		t.Run(scenario, func(t *testing.T) { run(t, scenario, lib) })
	}
	t.Run("missing_half", func(t *testing.T) {
		alone := harness.Scratch(t)
		harness.Run(t, exec.Command("cp", filepath.Join(lib, "libllapi.so.1"), alone)).OK()
		run(t, "missing_half", alone)
	})
}

func TestExports(t *testing.T) {
	t.Parallel()
	harness.NeedTools(t, "nm", "readelf")
	exports := func(library string) []string {
		return harness.Run(t, exec.Command("nm", "-D", "--defined-only", "--format=just-symbols", harness.Built(t, library))).OK().Lines()
	}

	header, err := os.ReadFile(filepath.Join(harness.Checkout(t), "capi", "llapi.h"))
	harness.Check(t, err)
	var declared []string
	for _, match := range regexp.MustCompile(`(?m)^(?:int |const char \*)(llapi_\w+)\(`).FindAllSubmatch(header, -1) {
		declared = append(declared, string(match[1]))
	}
	harness.WantLines(t, "the shim's exports", slices.Sorted(slices.Values(exports("lib/libllapi.so"))), slices.Sorted(slices.Values(declared)))
	harness.WantLines(t, "the Go half's exports", exports("lib/libllapi-go.so.1"), []string{"llapi_go_call"})

	dynamic := harness.Run(t, exec.Command("readelf", "-d", harness.Built(t, "lib/libllapi.so"))).OK().Stdout
	if !regexp.MustCompile(`SONAME.*\[libllapi\.so\.1\]`).MatchString(dynamic) || strings.Contains(dynamic, "libllapi-go") {
		t.Errorf("want the soname libllapi.so.1, and no dependency on the Go half:\n%s", dynamic)
	}
}

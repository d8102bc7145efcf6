// Package capi_test tests libllapi.so through C programs, kept in testdata.
package capi_test

import (
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/llfeed/llfeed/test/harness"
)

// A compiler is a command with the flags that choose its language.
type compiler []string

var (
	asC   = compiler{"cc", "-x", "c"}
	asCXX = compiler{"c++", "-x", "c++"}
)

func (c compiler) run(t *testing.T, args ...string) {
	t.Helper()
	harness.NeedTools(t, c[0])
	strict := []string{"-O2", "-Wall", "-Wextra", "-Werror", "-I", filepath.Join(harness.Checkout(t), "capi")}
	harness.Run(t, exec.Command(c[0], slices.Concat(c[1:], strict, args)...)).OK()
}

// program builds a source file against the library. LD_LIBRARY_PATH overrides
// the run path that it gets.
func (c compiler) program(t *testing.T, source string) string {
	t.Helper()
	lib, out := harness.Built(t, "lib"), filepath.Join(harness.Scratch(t), "program")
	c.run(t, source, "-o", out, "-pthread", "-L", lib, "-lllapi", "-Wl,--enable-new-dtags,-rpath,"+lib)
	return out
}

package capi_test

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/llfeed/llfeed/test/harness"
)

func TestPostprocess(t *testing.T) {
	t.Parallel()
	for name, language := range map[string]compiler{"C": asC, "C++": asCXX} {
		t.Run(name, func(t *testing.T) {
			program := language.program(t, filepath.Join(harness.Checkout(t), "capi", "examples", "postprocess.c"))
			t.Run("no server", func(t *testing.T) {
				v := harness.New(t, harness.Options{})
				harness.Run(t, v.Command(program, "cams", v.Dir)).Fails(syscall.ENOTCONN, "no server")
			})
			t.Run("first close", func(t *testing.T) { testFirstClose(t, program) })
			t.Run("restart", func(t *testing.T) { testRestart(t, program) })
		})
	}
}

func startExample(t *testing.T, v *harness.Volume, program string, args ...string) *harness.Process {
	t.Helper()
	p := harness.Spawn(t, v.Command(program, args...))
	harness.WaitFor(t, "the example to open its feed", func() bool {
		if p.Exited() {
			t.Fatal(p.Wait())
		}
		info, err := v.Client().FeedInfo(harness.Context(t), "cams")
		return err == nil && info.HasReader
	})
	return p
}

func testFirstClose(t *testing.T, program string) {
	v := harness.Start(t, harness.Options{})
	v.Mkdir("cam1", "cam2", "cam3")
	v.Write("cam1/old", "text")
	p := startExample(t, v, program, "cams", v.Path("cam1"), v.Path("cam2"))

	slow := v.Open("cam1/slow", os.O_CREATE|os.O_WRONLY)
	v.Write("cam1/old", "more")
	v.Write("cam3/unwatched", "text")
	v.Mkdir("cam2/sub")
	v.Write("cam2/sub/a", "text")
	p.WaitForOutput("sub/a\n")

	v.Write("cam2/sub/a", "more")
	v.Read("cam2/sub/a")
	v.Write("cam2/odd\n\\\x1b\xff", "text")
	p.WaitForOutput("odd")

	v.Rename("cam1/slow", "cam1/renamed")
	harness.Check(t, slow.Close())
	p.WaitForOutput("renamed\n")

	v.Lfs("feed", "destroy", "cams").OK()
	harness.WantLines(t, "paths", p.Wait().OK().Lines(),
		[]string{v.Path("cam2/sub/a"), v.Path(`cam2/odd\012\134\033` + "\xff"), v.Path("cam1/renamed")})
}

func testRestart(t *testing.T, program string) {
	v := harness.Start(t, harness.Options{})
	p := startExample(t, v, program, "cams", v.Dir)
	v.Write("before", "text")
	p.WaitForOutput("before\n")
	harness.WaitFor(t, "the acknowledgement", func() bool { return v.FeedInfo("cams").Pending() == 0 })
	p.Signal(syscall.SIGKILL)
	p.Wait()

	v.Write("gone", "text")
	v.Remove("gone")
	v.Write("mean\nwhile", "text")
	p = startExample(t, v, program, "-0", "cams", v.Dir)
	p.WaitForOutput("while\x00")
	v.Lfs("feed", "destroy", "cams").OK()
	harness.WantLines(t, "paths", strings.Split(p.Wait().OK().Stdout, "\x00"), []string{v.Path("mean\nwhile"), ""})
}

package harness

import (
	"debug/buildinfo"
	"fmt"
	"os/exec"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
)

func TestServersCheckTheLockOrder(t *testing.T) {
	info, err := buildinfo.ReadFile(Built(t, "bin/lfs"))
	Check(t, err)
	if !slices.Contains(info.Settings, debug.BuildSetting{Key: "-tags", Value: "lockcheck"}) {
		t.Errorf("lfs was built without the tag lockcheck: %v", info.Settings)
	}
}

// errorRecorder keeps the errors of a test that is meant to fail.
type errorRecorder struct {
	testing.TB
	errors strings.Builder
}

func (r *errorRecorder) Error(args ...any)                 { fmt.Fprintln(&r.errors, args...) }
func (r *errorRecorder) Errorf(format string, args ...any) { fmt.Fprintf(&r.errors, format, args...) }

func TestAWrongLockOrderFailsTheTest(t *testing.T) {
	starts := map[string]func(t testing.TB, report string){
		"a server": func(t testing.TB, report string) {
			Start(t, Options{Wrapper: []string{"sh", "-c", `echo "$0" >&2; exec "$@"`, report}})
		},
		"a detached server": func(t testing.TB, report string) {
			v := Start(t, Options{Background: true, Backing: true})
			Check(t, Append(v.StateDir()+"/server.log", report+"\n"))
		},
		"a child that is not waited for": func(t testing.TB, report string) {
			p := Spawn(t, exec.Command("sh", "-c", `echo "$0" >&2`, report))
			WaitFor(t, "the child to end", p.Exited)
		},
	}
	reports := map[string]string{
		"panics":   "panic: lock order: A is taken while B is held",
		"recovers": `level=WARN error="lock order: A is taken while B is held"`,
	}
	for who, start := range starts {
		for how, report := range reports {
			t.Run(who+" "+how, func(t *testing.T) {
				recorder := &errorRecorder{TB: t}
				t.Cleanup(func() { // It runs after the clean-ups of the harness.
					if !t.Skipped() && !strings.Contains(recorder.errors.String(), "crash") {
						t.Errorf("the harness reported only %q", &recorder.errors)
					}
				})
				start(recorder, report)
			})
		}
	}
}

package capi_test

import (
	"fmt"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

func TestCallsGiveUpOnAStoppedServer(t *testing.T) {
	t.Parallel()
	program := asC.program(t, "testdata/calls.c")
	v := harness.Start(t, harness.Options{})
	v.Paused(func() {
		harness.Equal(t, "stderr", harness.Run(t, v.Command(program, "stopped", v.Dir)).OK().Stderr, "")
	})
}

func TestCalls(t *testing.T) {
	t.Parallel()
	program := asC.program(t, "testdata/calls.c")

	for _, scenario := range []string{"filesets", "feeds", "resume", "reading", "fids", "daemonize"} {
		t.Run(scenario, func(t *testing.T) {
			harness.EachMode(t, func(t *testing.T, mode harness.Mode) {
				v := harness.Start(t, harness.Options{Mode: mode})
				harness.Run(t, v.Command(program, scenario, v.Dir)).OK()
			})
		})
	}
	t.Run("volumes", func(t *testing.T) {
		v := harness.Start(t, harness.Options{})
		second := harness.Start(t, harness.Options{Name: "second", Beside: v})
		harness.Run(t, v.Command(program, "volumes", v.Dir, second.Dir)).OK()
	})
	t.Run("privileges", func(t *testing.T) {
		v := harness.Start(t, harness.Options{})
		v.NewFeed(format.Global, "--name", "owned", "--owner", fmt.Sprint(harness.Carol.UID))
		harness.Run(t, v.Command(program, "privileges", v.Dir)).OK()
	})
}

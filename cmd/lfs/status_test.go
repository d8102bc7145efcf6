package main

import (
	"strings"
	"testing"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

func TestTerminalIsToldWhatAMissingFeatureMeans(t *testing.T) {
	feature := llapi.KernelFeature{Name: "pidfd", Since: "5.15", Without: "callers are looked up later"}
	status := llapi.Status{Kernel: llapi.Kernel{Release: "5.10", Features: []llapi.KernelFeature{feature}}}
	for terminal, want := range map[bool]string{
		false: "kernel_lacks: pidfd\n",
		true:  "kernel lacks: pidfd (Linux 5.15), so callers are looked up later\n",
	} {
		var out strings.Builder
		if err := printStatus(cli.Stream{Writer: &out, Terminal: terminal, Width: 80}, status); err != nil {
			t.Fatal(err)
		}
		if !strings.HasSuffix(out.String(), want) {
			t.Errorf("got\n%swhich does not end with %q", &out, want)
		}
	}
}

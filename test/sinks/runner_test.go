package sinks

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/test/harness"
)

// runner prepares lfs feed run. Its commands work in the volume's Outside, and log there.
type runner struct {
	t       *testing.T
	v       *harness.Volume
	feed    string
	outside harness.Tree
	flags   []string
}

// logPath is a script that logs its argument.
const logPath = `log "$1"`

func newRunner(t *testing.T, v *harness.Volume, feed string, flags ...string) *runner {
	t.Helper()
	r := &runner{t: t, v: v, feed: feed, outside: harness.NewTree(t, v.Outside), flags: flags}
	r.outside.Touch("log")
	return r
}

func startRunner(t *testing.T, mode harness.Mode, flags ...string) (*runner, *harness.Volume) {
	t.Helper()
	v := harness.Start(t, harness.Options{Mode: mode})
	return newRunner(t, v, v.NewFeed(format.Global), flags...), v
}

// command runs a script, which gets the path as $1. It can call log, and await,
// which waits until a file exists.
func (r *runner) command(script string, flags ...string) *exec.Cmd {
	const functions = `log() { printf '%s\0' "$*" >>log; }; await() { until [ -e "$1" ]; do sleep 0.01; done; }; `
	return r.v.Command("lfs", slices.Concat([]string{"feed", "run", r.feed, "--state", r.outside.Path("state"), "--retry-delay", "1ms"},
		r.flags, flags, []string{"--", "sh", "-c", functions + script, "sh", "{}"})...)
}

func (r *runner) drain(script string, flags ...string) harness.Result {
	r.t.Helper()
	return harness.Run(r.t, r.command(script, append(flags, "--drain")...))
}

func (r *runner) follow(script string, flags ...string) *harness.Process {
	return harness.Spawn(r.t, r.command(script, flags...))
}

func (r *runner) aside(flags ...string) harness.Result {
	r.t.Helper()
	return r.v.Lfs(append([]string{"feed", "aside", r.feed, "--state", r.outside.Path("state")}, flags...)...).OK()
}

// logged returns the log's lines, with paths relative to the volume.
func (r *runner) logged() []string {
	lines := strings.Split(strings.ReplaceAll(r.outside.Read("log"), r.v.Dir+"/", ""), "\x00")
	return lines[:len(lines)-1]
}

func (r *runner) waitForLog(line string) {
	r.t.Helper()
	harness.WaitFor(r.t, line+" in the log", func() bool { return slices.Contains(r.logged(), line) })
}

// want checks the log, and empties it.
func (r *runner) want(lines ...string) {
	r.t.Helper()
	harness.WantLines(r.t, "the commands' log", r.logged(), lines)
	harness.Check(r.t, os.Truncate(filepath.Join(r.outside.Dir, "log"), 0))
}

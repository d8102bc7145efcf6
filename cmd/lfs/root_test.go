package main

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

// shell runs command lines through the root command.
type shell struct {
	t          *testing.T
	runtimeDir string
	stdin      string
	terminal   bool
}

type result struct {
	status         int
	stdout, stderr string
}

func newShell(t *testing.T) *shell { return &shell{t: t, runtimeDir: t.TempDir()} }

func (s *shell) run(line string) result {
	var stdout, stderr strings.Builder
	env := &cli.Env{
		Program: "lfs", Stdin: strings.NewReader(s.stdin), Target: llapi.Target{RuntimeDir: s.runtimeDir},
		Stdout: cli.Stream{Writer: &stdout, Terminal: s.terminal, Width: 80}, Stderr: cli.Stream{Writer: &stderr},
	}
	ctx, cancel := context.WithTimeout(s.t.Context(), time.Minute)
	defer cancel()
	status := cli.Run(ctx, env, newRootCommand(env), strings.Fields(line))
	return result{status, stdout.String(), stderr.String()}
}

// expect checks the status, all of stdout, and that stderr is one line with this text, or empty.
func (s *shell) expect(line string, want result) {
	s.t.Helper()
	got := s.run(line)
	if got.status != want.status || got.stdout != want.stdout || !strings.Contains(got.stderr, want.stderr) ||
		strings.Count(got.stderr, "\n") != min(len(want.stderr), 1) {
		s.t.Errorf("lfs %s:\n got %#v\nwant %#v", line, got, want)
	}
}

func TestBadInputGetsOneLineAndItsStatus(t *testing.T) {
	s := newShell(t)
	for line, want := range map[string]result{
		"stauts":                            {status: 4, stderr: "did you mean 'lfs status'?"},
		"feed create x --mask file":         {status: 4, stderr: "did you mean 'lfs feed new'?"},
		"fileset":                           {status: 4, stderr: "missing command"},
		"feed new":                          {status: 4, stderr: "missing FILESET; see 'lfs feed new --help'"},
		"feed list extra":                   {status: 4, stderr: "unexpected argument extra"},
		"feed list --jsno":                  {status: 4, stderr: "did you mean '--json'?"},
		"feed list --\x1b[2J":               {status: 4, stderr: `--\x1b[2J`},
		"fileset add x":                     {status: 4, stderr: "missing PATH"},
		"fileset add x y -0":                {status: 4, stderr: "-0 needs --from"},
		"fid2path /srv":                     {status: 4, stderr: "missing FID"},
		"feed new x --mask create,wrte":     {status: 22, stderr: "did you mean WRITE?"},
		"feed new x --mask unlink":          {status: 22, stderr: "did you mean DELETE?"},
		"feed new x --entry-timeout soon":   {status: 22, stderr: "--entry-timeout: bad duration"},
		"feed new x --user no-such-user":    {status: 22, stderr: "--user: no user named no-such-user"},
		"feed new x --name=":                {status: 22, stderr: "feed name"},
		"fileset new a/b":                   {status: 22, stderr: "slash"},
		"fid2path [0x1:0x2]":                {status: 22, stderr: "bad FID"},
		"fileset add x --from no-such-list": {status: 2, stderr: "no-such-list: no such file"},
		"status --json":                     {status: 107, stderr: "no server"},
		"feed destroy x --if-exists":        {status: 107, stderr: "no server"},
	} {
		s.expect(line, want)
	}
}

func TestVersion(t *testing.T) {
	newShell(t).expect("--version", result{stdout: "lfs (llfeed) " + cli.Version() + "\n"})
}

func TestHelpHasAnExampleAndFits(t *testing.T) {
	s := newShell(t)
	var check func(cmd *cobra.Command, words string)
	check = func(cmd *cobra.Command, words string) {
		help := s.run(words + " --help")
		if help.status != 0 || !cmd.Hidden && !strings.Contains(help.stdout, "Examples:") {
			t.Errorf("lfs%s --help: status %d, and no example in\n%s", words, help.status, help.stdout)
		}
		for line := range strings.SplitSeq(help.stdout, "\n") {
			if len(line) > 80 {
				t.Errorf("lfs%s --help is too wide: %s", words, line)
			}
		}
		for _, sub := range cmd.Commands() {
			check(sub, words+" "+sub.Name())
		}
	}
	check(newRootCommand(&cli.Env{}), "")
}

package cli

import (
	"context"
	"errors"
	"io"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli/manual"
	"github.com/llfeed/llfeed/internal/liveness"
)

// The exit statuses that are not an errno.
const (
	ExitUsage = 4
	// ExitClosedPipe is what a shell reports for a program that SIGPIPE ended.
	ExitClosedPipe = 128 + int(syscall.SIGPIPE)
)

// Exit is an error that sets the exit status and prints nothing, for a command
// that has already said what went wrong.
type Exit int

func (e Exit) Error() string { return "exit status " + strconv.Itoa(int(e)) }

// Main runs a program in this process, and exits.
func Main(program string, newRoot func(*Env) *cobra.Command) {
	SurviveClosedPipes()
	env := ProcessEnv(program)
	// The commands live in package main, where no separate generator could reach them.
	if len(os.Args) == 3 && os.Args[1] == "__generate" {
		root := newRoot(env)
		root.Version = Version()
		if err := manual.Write(os.Args[2], root); err != nil {
			env.Notef("%v", err)
			os.Exit(1)
		}
		return
	}
	root := newRoot(env)
	if !isCompletion(os.Args[1:]) { // A message would garble the command line.
		liveness.Observe(&waitObserver{env: env})
		root.PersistentPreRunE = func(cmd *cobra.Command, args []string) error { return awaitMounts(env, cmd, args) }
	}
	os.Exit(Run(context.Background(), env, root, os.Args[1:]))
}

// SurviveClosedPipes makes a closed pipe give EPIPE, so that a command can finish in order.
// Unlike signal.Ignore, this is not passed on to child processes.
func SurviveClosedPipes() { signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) }

func isCompletion(args []string) bool {
	return len(args) > 0 && strings.HasPrefix(args[0], cobra.ShellCompRequestCmd)
}

// Run executes a command line, prints its error and returns its exit status.
// A failed write to stdout fails the command, so commands need not check each one.
func Run(ctx context.Context, env *Env, root *cobra.Command, args []string) int {
	stdout := &stickyWriter{w: env.Stdout.Writer}
	env.Stdout.Writer = stdout
	defer func() { env.Stdout.Writer = stdout.w }()

	root.Version = Version()
	root.SetVersionTemplate("{{.Name}} (llfeed) {{.Version}}\n")
	root.SetUsageTemplate(strings.ReplaceAll(root.UsageTemplate(), ".FlagUsages ", ".FlagUsagesWrapped 80 "))
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetFlagErrorFunc(flagError)
	root.SetIn(env.Stdin)
	root.SetOut(stdout)
	root.SetErr(env.Stderr)
	root.SetArgs(append([]string{}, args...)) // Cobra takes nil for os.Args.
	if isCompletion(args) {
		attachCompletions(env, root)
	}
	root.InitDefaultCompletionCmd(args...)
	if completion, _, err := root.Find([]string{"completion"}); err == nil && completion != root {
		completion.Short = "Print a shell's completion script" // Cobra's is too wide beside long names.
	}

	cmd, err := root.ExecuteContextC(ctx)
	if failed := stdout.failure(); errors.Is(failed, syscall.EPIPE) {
		return ExitClosedPipe
	} else if err == nil {
		err = failed
	}
	if exit, ok := errors.AsType[Exit](err); ok {
		return int(exit)
	}
	if usage, ok := errors.AsType[*usageError](err); ok {
		env.Notef("%s", usage.describe(cmd))
		return ExitUsage
	}
	if err != nil {
		env.Notef("%v", err)
	}
	return int(format.ErrnoOf(err))
}

// stickyWriter refuses every write after one has failed, so output has no holes.
type stickyWriter struct {
	w   io.Writer
	err atomic.Pointer[format.Error] // Run may read it while a write is blocked
}

func (s *stickyWriter) Write(b []byte) (int, error) {
	if err := s.failure(); err != nil {
		return 0, err
	}
	n, err := s.w.Write(b)
	if err != nil {
		errno := format.ErrnoOf(err)
		s.err.Store(&format.Error{Errno: errno, Message: "standard output: " + errno.Error()})
	}
	return n, s.failure()
}

func (s *stickyWriter) failure() error {
	if err := s.err.Load(); err != nil {
		return err
	}
	return nil
}

// oneLine escapes what would break a line or drive a terminal. Messages quote
// their names; this catches those that came from elsewhere.
func oneLine(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if r == utf8.RuneError && size == 1 || !strconv.IsPrint(r) {
			b.WriteString(strings.Trim(strconv.Quote(s[:size]), `"`))
		} else {
			b.WriteString(s[:size])
		}
		s = s[size:]
	}
	return b.String()
}

// Failures lets a command go on after an error and exit with the first.
type Failures struct {
	Env   *Env
	first Exit
}

// Report prints err, unless it is nil.
func (f *Failures) Report(err error) {
	if err == nil {
		return
	}
	f.Env.Notef("%v", err)
	if f.first == 0 {
		f.first = Exit(format.ErrnoOf(err))
	}
}

// Err returns what the command should.
func (f *Failures) Err() error {
	if f.first == 0 {
		return nil
	}
	return f.first
}

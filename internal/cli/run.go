package cli

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"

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
	root.SilenceErrors = true
	root.SilenceUsage = true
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
	writeErr := stdout.failure()
	if errors.Is(writeErr, syscall.EPIPE) {
		return ExitClosedPipe
	}
	return report(env, cmd, cmp.Or(err, writeErr))
}

// report prints a command's error, if it has one, and returns the exit status.
func report(env *Env, cmd *cobra.Command, err error) int {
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

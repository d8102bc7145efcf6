package cli

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/llfeed/llfeed/format"
)

type usageError struct {
	message    string
	suggestion string
}

// Usagef returns an error for a command line of the wrong shape.
func Usagef(format string, args ...any) error {
	return &usageError{message: fmt.Sprintf(format, args...)}
}

func (e *usageError) Error() string { return e.message }

func (e *usageError) describe(cmd *cobra.Command) string {
	if e.suggestion != "" {
		return fmt.Sprintf("%s; did you mean '%s'?", e.message, e.suggestion)
	}
	return fmt.Sprintf("%s; see '%s --help'", e.message, cmd.CommandPath())
}

// Args checks a command's arguments against their names. A name in brackets is
// optional, and one with "..." repeats: Args("NAME", "[PATH...]").
func Args(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		repeats := false
		for i, name := range names {
			if i >= len(args) && !strings.HasPrefix(name, "[") {
				return Usagef("missing %s", strings.TrimSuffix(name, "..."))
			}
			repeats = repeats || strings.Contains(name, "...")
		}
		if len(args) > len(names) && !repeats {
			return Usagef("unexpected argument %s", format.Quote(args[len(names)]))
		}
		return nil
	}
}

// Group makes cmd a command that only holds others. Left to itself, cobra would
// answer a mistyped one with help and success.
func Group(cmd *cobra.Command, subcommands ...*cobra.Command) *cobra.Command {
	cmd.AddCommand(subcommands...)
	cmd.Args = cobra.ArbitraryArgs
	cmd.InitDefaultHelpFlag() // Or cobra takes the word after an early --help for its value.
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			return unknownCommand(cmd, args[0])
		}
		if cmd.HasParent() {
			return Usagef("missing command: one of %s", strings.Join(commandNames(cmd), ", "))
		}
		fmt.Fprint(cmd.ErrOrStderr(), cmd.UsageString())
		return Exit(ExitUsage)
	}
	return cmd
}

func commandNames(group *cobra.Command) []string {
	var names []string
	for _, cmd := range group.Commands() {
		if cmd.IsAvailableCommand() {
			names = append(names, cmd.Name())
		}
	}
	return names
}

func unknownCommand(group *cobra.Command, word string) error {
	name, found := Closest(word, commandNames(group))
	for _, cmd := range group.Commands() {
		if slices.Contains(cmd.SuggestFor, word) {
			name = cmd.Name()
			found = true
		}
	}
	err := &usageError{message: "unknown command " + format.Quote(word)}
	if found {
		err.suggestion = group.CommandPath() + " " + name
	}
	return err
}

// flagError gives a bad value EINVAL, and makes all else wrong usage.
func flagError(cmd *cobra.Command, err error) error {
	if words := cmd.Flags().Args(); cmd.HasSubCommands() && len(words) > 0 {
		return unknownCommand(cmd, words[0]) // The flag may well be right for the command that was meant.
	}
	if invalid, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		if cause, ok := errors.AsType[*format.Error](err); ok {
			return format.Errorf(cause.Errno, "--%s: %v", invalid.GetFlag().Name, cause)
		}
		return format.Errorf(syscall.EINVAL, "--%s: bad value %q", invalid.GetFlag().Name, invalid.GetValue())
	}
	message, _, _ := strings.Cut(err.Error(), "=") // The value of a mistyped flag may hold a password.
	usage := &usageError{message: message}
	if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok && unknown.GetSpecifiedShortnames() == "" {
		var names []string
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			if !f.Hidden {
				names = append(names, f.Name)
			}
		})
		if name, ok := Closest(unknown.GetSpecifiedName(), names); ok {
			usage.suggestion = "--" + name
		}
	}
	return usage
}

// This file is compiled into the programs by commands_test.go, and into no real build.

package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// describable wraps cli.Main. If LLFEED_DESCRIBE is set, --help prints the facts about all
// commands instead. By then the commands and flags that cobra adds are there too.
func describable[Env any](main func(string, func(Env) *cobra.Command)) func(string, func(Env) *cobra.Command) {
	if os.Getenv("LLFEED_DESCRIBE") == "" {
		return main
	}
	return func(program string, newRoot func(Env) *cobra.Command) {
		main(program, func(env Env) *cobra.Command {
			root := newRoot(env)
			root.SetHelpFunc(func(*cobra.Command, []string) { describeCommand(root) })
			return root
		})
	}
}

func describeCommand(cmd *cobra.Command) {
	path := cmd.CommandPath()
	fmt.Printf("%s: command\n", path)
	for _, alias := range cmd.Aliases {
		fmt.Printf("%s: alias %s\n", path, alias)
	}
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		if f.Name == "help" {
			return // Every command takes it, but cobra declares it only on demand.
		}
		fmt.Printf("%s: --%s %s, default %q\n", path, f.Name, f.Value.Type(), f.DefValue)
		if f.Shorthand != "" {
			fmt.Printf("%s: --%s has the shorthand -%s\n", path, f.Name, f.Shorthand)
		}
		if f.NoOptDefVal != "" && f.Value.Type() != "bool" {
			fmt.Printf("%s: --%s alone means %q\n", path, f.Name, f.NoOptDefVal)
		}
		if cmd.PersistentFlags().Lookup(f.Name) != nil {
			fmt.Printf("%s: --%s is inherited\n", path, f.Name)
		}
	})
	for _, sub := range cmd.Commands() {
		describeCommand(sub)
	}
}

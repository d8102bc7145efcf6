package main

import (
	"context"
	"errors"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type epochUnmarkOptions struct {
	ifExists bool
}

func newEpochUnmarkCommand(env *cli.Env) *cobra.Command {
	var o epochUnmarkOptions
	cmd := &cobra.Command{
		Use:        "unmark NAME",
		Short:      "Forget a mark",
		Long:       "Forget a mark. Its epoch can still be rolled back to by number.",
		Example:    "  lfs epoch unmark before-upgrade",
		SuggestFor: []string{"remove", "delete", "destroy"},
		Args:       cli.Args("NAME"),
		RunE:       func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args[0]) },
	}
	cmd.Flags().BoolVar(&o.ifExists, "if-exists", false, "succeed if there is no such mark")
	return cmd
}

func (o *epochUnmarkOptions) run(ctx context.Context, env *cli.Env, name string) error {
	client, err := env.Connect("")
	if err != nil {
		return err
	}
	defer client.Close()
	err = ignoreMissing(o.ifExists, client.MarkRemove(ctx, name))
	return suggestMark(ctx, client, name, err)
}

// suggestMark adds a suggestion to err if it says that there is no such mark.
func suggestMark(ctx context.Context, client *llapi.Client, name string, err error) error {
	if !errors.Is(err, syscall.ENOENT) {
		return err
	}
	marks, _ := client.Marks(ctx) // The names only improve a message.
	var names []string
	for _, m := range marks {
		if m.Name == name { // Then it is a path that is missing.
			return err
		}
		names = append(names, m.Name)
	}
	return cli.Suggest(err, name, names)
}

package main

import (
	"context"
	"fmt"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/format"
	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/llapi"
)

type epochMarkOptions struct {
	ifNotExists bool
}

func newEpochMarkCommand(env *cli.Env) *cobra.Command {
	var o epochMarkOptions
	cmd := &cobra.Command{
		Use:   "mark NAME",
		Short: "Name the present",
		Long: `End the epoch, give it a name for 'lfs rollback --to', and print its number.
The name must not read as an epoch, a time or a duration.`,
		Example:    "  lfs epoch mark before-upgrade",
		SuggestFor: []string{"new", "create"},
		Args:       cli.Args("NAME"),
		RunE:       func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), env, args[0]) },
	}
	cmd.Flags().BoolVar(&o.ifNotExists, "if-not-exists", false, "if the mark exists, leave it where it is")
	return cmd
}

func (o *epochMarkOptions) run(ctx context.Context, env *cli.Env, name string) error {
	if err := format.CheckName("mark", name); err != nil {
		return err
	}
	if moment, _ := parseMoment(name, time.Now()); moment != llapi.AtMark(name) {
		return format.Errorf(syscall.EINVAL,
			"mark name %s would be read as an epoch, a time or a duration; begin it with a letter", format.Quote(name))
	}
	client, err := env.Connect("")
	if err != nil {
		return err
	}
	defer client.Close()
	set := client.MarkNew
	if o.ifNotExists {
		set = client.MarkEnsure
	}
	mark, err := set(ctx, name)
	if err != nil {
		return err
	}
	fmt.Fprintln(env.Stdout, mark.Epoch)
	if !mark.Reachable {
		env.Notef("no undo goes back to mark %s; see 'lfs undo list'", format.Quote(name))
	}
	return nil
}

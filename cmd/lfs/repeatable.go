package main

import (
	"context"
	"errors"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
	"github.com/llfeed/llfeed/internal/liveness"
	"github.com/llfeed/llfeed/llapi"
)

// withIfNotServed gives 'lfs mount' or 'lfs watch' the flag --if-not-exists, with which it does
// nothing if its directory is served that way already.
func withIfNotServed(env *cli.Env, cmd *cobra.Command) *cobra.Command {
	ifNotExists := cmd.Flags().Bool("if-not-exists", false, "if DIR is served this way already, leave it be")
	run := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *ifNotExists {
			mode, err := servedAs(cmd.Context(), env, args[0])
			if liveness.IsSilence(err) || mode == cmd.Name() {
				return err
			}
		}
		return run(cmd, args)
	}
	return cmd
}

// servedAs returns the mode of the server that answers for dir, or "". Of its errors only a
// silent server matters: starting a server reports any other.
func servedAs(ctx context.Context, env *cli.Env, dir string) (string, error) {
	if !filepath.IsAbs(dir) {
		dir = "./" + dir // This cannot be taken for a volume's name.
	}
	volume, err := llapi.ResolveTop(env.Target, dir)
	if err != nil {
		return "", err
	}
	client, err := llapi.Dial(volume)
	if err != nil {
		return "", err
	}
	defer client.Close()
	status, err := client.Status(ctx)
	return status.Mode, err
}

// ignoreMissing drops an ENOENT, for --if-exists.
func ignoreMissing(ifExists bool, err error) error {
	if ifExists && errors.Is(err, syscall.ENOENT) {
		return nil
	}
	return err
}

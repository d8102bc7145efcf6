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

// makeRepeatable adds --if-not-exists or --if-exists where the flag only decides
// whether the command runs, or whether its error counts.
func makeRepeatable(root *cobra.Command, env *cli.Env) *cobra.Command {
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "mount", "watch":
			skipIfServed(cmd, env)
		case "changelog_deregister":
			forgiveAbsence(cmd)
		}
	}
	return root
}

func skipIfServed(cmd *cobra.Command, env *cli.Env) {
	run, wanted := cmd.RunE, cmd.Flags().Bool("if-not-exists", false, "if DIR is served this way already, leave it be")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *wanted {
			mode, err := servedAs(cmd.Context(), env, args[0])
			if liveness.IsSilence(err) || mode == cmd.Name() {
				return err
			}
		}
		return run(cmd, args)
	}
}

// servedAs returns the mode of the server that answers for dir, or "". Starting
// a server reports whatever else than a silent server went wrong here.
func servedAs(ctx context.Context, env *cli.Env, dir string) (string, error) {
	if !filepath.IsAbs(dir) {
		dir = "./" + dir // Never a volume's name.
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

func forgiveAbsence(cmd *cobra.Command) {
	run, wanted := cmd.RunE, cmd.Flags().Bool("if-exists", false, "succeed if there is no such user")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return forgive(*wanted, run(cmd, args))
	}
}

// forgive drops an ENOENT, for --if-exists.
func forgive(ifExists bool, err error) error {
	if ifExists && errors.Is(err, syscall.ENOENT) {
		return nil
	}
	return err
}

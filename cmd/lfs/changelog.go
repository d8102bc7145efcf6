package main

import (
	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
)

func addLustreCommands(*cobra.Command, *cli.Env) {}

package main

import (
	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
)

func addInspectionCommands(*cobra.Command, *cli.Env) {}

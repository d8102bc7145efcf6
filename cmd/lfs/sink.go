package main

import (
	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
)

func addDeliveryCommands(*cobra.Command, *cli.Env) {}

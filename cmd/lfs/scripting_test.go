package main

import (
	"slices"
	"testing"

	"github.com/spf13/cobra"

	"github.com/llfeed/llfeed/internal/cli"
)

// verbs sorts commands by the flag that scripts count on. A command is known by its
// whole path or else by its last word.
var verbs = map[string][]string{
	"json": {
		"list", "getinfo", "status", "check", "print", "aside", "path2fid", "fid2path", "fid2file", "changelog", "verify", "getsom",
	},
	"if-not-exists": {"new", "on", "mark", "mount", "watch", "lfs replica add"},
	"if-exists":     {"destroy", "off", "unmark", "remove", "umount", "changelog_deregister", "promote", "release", "revoke", "forget"},
	// These change or deliver something that exists. changelog_register has no name to look for.
	"": {
		"lfs fileset add", "lfs fileset remove", "resume", "rescan", "run", "postgres", "changelog_clear",
		"changelog_register", "rollback", "wait", "take", "nats", "mv", "restart",
	},
}

func flagFor(cmd *cobra.Command) (flag string, known bool) {
	for _, name := range []string{cmd.CommandPath(), cmd.Name()} {
		for flag, names := range verbs {
			if slices.Contains(names, name) {
				return flag, true
			}
		}
	}
	return "", false
}

func TestEveryCommandCanBeScripted(t *testing.T) {
	var check func(cmd *cobra.Command)
	check = func(cmd *cobra.Command) {
		for _, sub := range cmd.Commands() {
			check(sub)
		}
		if cmd.HasSubCommands() || cmd.Hidden {
			return
		}
		if flag, known := flagFor(cmd); !known {
			t.Errorf("does %s query, create or destroy? Add it to verbs", cmd.CommandPath())
		} else if flag != "" && cmd.Flag(flag) == nil {
			t.Errorf("%s lacks --%s", cmd.CommandPath(), flag)
		}
	}
	check(newRootCommand(&cli.Env{}))
}
